"""Draw one slot's links into `State.links`, and into `State.rates` if any rate exceeds 1."""

import math

from mcsched_env._model.draws import uniform, word, words
from mcsched_env._model.state import State
from mcsched_env._model.tables import CHAIN, ON_OFF, RAYLEIGH, UNIFORM_BITS, Model
from mcsched_env._native.jit import helper, inline
from mcsched_env._native.lanes import WIDTH, any_set, load, repeat, store


@inline
def draw_channels(m: Model, s: State) -> None:
    if m.channel_kind == ON_OFF:
        _draw_on_off(m, s)
    else:
        _draw_rates(m, s)


@inline
def _draw_on_off(m: Model, s: State) -> None:
    """Decide 512 links at a time.

    Each link tosses coins until the first head. If that is toss d, the link takes digit d of
    its probability as its state, and so is ON with probability Σ digit_d / 2^d. One random word
    tosses for 64 links. The last digit stands for all that follow, so q = 0.75 needs two tosses.
    """
    digits, size = m.digits, len(s.link_bits)
    table = m.on_digits if s.slot > 0 else m.start_digits
    row_words = s.users * s.words_per_user
    row_mask = -1 if s.servers >= 63 else (1 << s.servers) - 1
    stream, out = s.channel_stream, 0
    for group in range(0, size, WIDTH):
        was, on = load(s.link_bits, group), repeat(0)
        undecided = load(m.link_mask, group)
        position = s.slot * 64 * size + group
        at = group * 2 * (digits + 1)
        for digit in range(digits + 1):
            if_off, if_on = load(table, at), load(table, at + WIDTH)
            value = if_off ^ (was & (if_off ^ if_on))
            if digit == digits:
                on |= undecided & value
                break
            heads = undecided & words(stream, position)
            on |= heads & value
            undecided ^= heads
            # Some link nearly always needs the first tosses, and a missed branch costs more.
            if digit >= 9 and not any_set(undecided):
                break
            position += size
            at += 2 * WIDTH
        store(s.link_bits, group, on)
        # With 32 servers or fewer, a word holds the rows of several users, eight users apart.
        for part in range(m.rows_per_word):
            if out >= row_words:
                break
            store(s.links, out, (on >> (part * s.servers)) & row_mask)
            out += WIDTH


@helper
def _draw_rates(m: Model, s: State) -> None:
    for at in range(s.users * s.words_per_user):
        s.links[at] = 0
    row = (s.channel_row + s.slot) // m.hold
    playing = m.channel_loops or row < m.channel_rows
    first = row % max(m.channel_rows, 1) * s.users
    for i in range(s.users):
        for j in range(s.servers):
            if m.channel_kind == CHAIN:
                rate = _step_chain(m, s, i, j)
            elif m.channel_kind == RAYLEIGH:
                gain = _fade(m, s, i, j)
                if m.channel_rows > 0:
                    gain *= m.mean_snr[_cell(m, first, i, j)] if playing else 0.0
                rate = 0
                for level in range(s.max_rate):
                    rate += gain >= m.gain_cuts[i * s.max_rate + level]
            else:
                rate = m.channel_trace[_cell(m, first, i, j)] if playing else 0
            if s.max_rate > 1:
                s.rates[i * s.servers + j] = rate
            s.links[i * s.words_per_user + (j >> 6)] |= int(rate > 0) << (j & 63)


@inline
def _cell(m: Model, first: int, user: int, server: int) -> int:
    """A link's place in a trace, whose current row starts after `first` users."""
    return (first + user) * m.channel_columns + min(server, m.channel_columns - 1)


@inline
def _step_chain(m: Model, s: State, user: int, server: int) -> int:
    states, link = m.link_states, user * s.servers + server
    u = uniform(s.channel_stream, s.slot * s.users * s.servers + link)
    was = s.link_state[link] if s.slot > 0 else states
    row = (user * (states + 1) + was) * (states - 1)
    now = 0
    for after in range(states - 1):
        now += u >= m.link_cuts[row + after]
    s.link_state[link] = now
    return m.link_rate[user * states + now]


@inline
def _fade(m: Model, s: State, user: int, server: int) -> float:
    """|h|² after h ← ρ h + √(1 − ρ²) w.

    w is complex normal of unit power, by Marsaglia's polar method.
    """
    link = user * s.servers + server
    stream = word(s.channel_stream, s.slot * s.users * s.servers + link)
    attempt = 0
    while True:
        x = uniform(stream, attempt) / 2.0 ** (UNIFORM_BITS - 1) - 1.0
        y = uniform(stream, attempt + 1) / 2.0 ** (UNIFORM_BITS - 1) - 1.0
        radius = x * x + y * y
        if 0.0 < radius < 1.0:
            break
        attempt += 2
    rho = m.correlation[user] if s.slot > 0 else 0.0
    scale = math.sqrt((rho * rho - 1.0) * math.log(radius) / radius)
    real = rho * s.fading[2 * link] + scale * x
    imaginary = rho * s.fading[2 * link + 1] + scale * y
    s.fading[2 * link], s.fading[2 * link + 1] = real, imaginary
    return real * real + imaginary * imaginary
