"""Draw one slot's links into `State.links`, and into `State.rates` if any rate exceeds 1."""

import math

from mcsched_env._model.draws import uniform, words
from mcsched_env._model.normals import draw_normals
from mcsched_env._model.state import State
from mcsched_env._model.tables import CHAIN, GUIDE_BITS, ON_OFF, RAYLEIGH, UNIFORM_BITS, Model
from mcsched_env._native.block import Int64s
from mcsched_env._native.jit import inline
from mcsched_env._native.lanes import (
    WIDTH,
    Lanes,
    any_set,
    gather,
    load,
    ramp,
    repeat,
    store,
    which_set,
)
from mcsched_env._native.on_demand import on_demand
from mcsched_env._native.reals import Reals, bits_of, load_reals
from mcsched_env._native.span import on_stack
from mcsched_env._scenario.limits import MAX_SIZE

_LINKS_AT_ONCE = 256
_FEW_LEVELS = 16  # up to here, comparing with each is faster than bisection
_normals = on_stack("float64", max(MAX_SIZE, _LINKS_AT_ONCE))
_row = on_stack("uint8", MAX_SIZE)


@inline
def draw_channels(m: Model, s: State) -> None:
    if m.channel_kind == ON_OFF:
        _draw_on_off(m, s)
    elif m.channel_kind == RAYLEIGH:
        _fade(m, s)
    elif m.channel_kind == CHAIN:
        _step_chains(m, s)
    else:
        _read_trace(m, s)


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


@inline
def _set_rates(s: State, user: int, first: int, rates: Lanes) -> None:
    """Of a user's eight links from server `first` on. Users and servers must go in order."""
    rates &= ramp(first) < s.servers
    if s.max_rate > 1:
        store(s.rates, user * s.servers + first, rates)
    at = user * s.words_per_user + (first >> 6)
    s.links[at] = (s.links[at] if first & 63 else 0) | which_set(rates) << (first & 63)


@inline
def _trace_row(m: Model, s: State) -> int:
    """How many users' rows lie before this slot's in a trace; −1 once it has ended."""
    row = (s.channel_row + s.slot) // m.hold
    return row % m.channel_rows * s.users if m.channel_loops or row < m.channel_rows else -1


@on_demand
def _read_trace(m: Model, s: State) -> None:
    row = _trace_row(m, s)
    for i in range(s.users):
        for j in range(0, s.servers, WIDTH):
            if row < 0 or m.channel_columns == 1:
                rates = repeat(m.channel_trace[row + i] if row >= 0 else 0)
            else:
                rates = load(m.channel_trace, (row + i) * s.servers + j)
            _set_rates(s, i, j, rates)


@on_demand
def _step_chains(m: Model, s: State) -> None:
    states, cuts, guide, link_state, rates = (
        m.link_states,
        m.link_cuts,
        m.link_guide,
        s.link_state,
        _row(),
    )
    stream, servers, position = s.channel_stream, s.servers, s.slot * s.users * s.servers
    if s.slot == 0:
        for link in range(s.users * servers):
            link_state[link] = states
    for i in range(s.users):
        chain = m.link_chain[i]
        for j in range(servers):
            link = i * servers + j
            u, row = uniform(stream, position + link), chain * (states + 1) + link_state[link]
            now = guide[row << GUIDE_BITS | u >> (UNIFORM_BITS - GUIDE_BITS)]
            while u >= cuts[row * states + now]:
                now += 1
            link_state[link], rates[j] = now, m.link_rate[i * states + now]
        for j in range(0, servers, WIDTH):
            _set_rates(s, i, j, load(rates, j))


@on_demand
def _fade(m: Model, s: State) -> None:
    """h ← ρ h + √(1 − ρ²) w on each link, where w is complex normal, and the rate of |h|²."""
    xs, ys, together = _normals(), _normals(), max(1, _LINKS_AT_ONCE // s.servers)
    row, at = _trace_row(m, s) if m.channel_rows > 0 else 0, 0
    for first in range(0, s.users, together):
        count, position = min(together, s.users - first), (s.slot * s.users + first) * s.servers
        draw_normals(s.channel_stream, position, count * s.servers, xs, ys)
        for i in range(first, first + count):
            rho = m.correlation[i] if s.slot > 0 else 0.0
            fresh = math.sqrt(1.0 - rho * rho)
            for j in range(0, s.servers, WIDTH):
                k, real = (i - first) * s.servers + j, ramp(j) < s.servers
                x = rho * load_reals(s.fading, at) + fresh * load_reals(xs, k)
                y = rho * load_reals(s.fading, at + WIDTH) + fresh * load_reals(ys, k)
                store(s.fading, at, bits_of(x) & real)
                store(s.fading, at + WIDTH, bits_of(y) & real)
                _set_rates(s, i, j, _rates_at(m, s, row, i, j, x * x + y * y))
                at += 2 * WIDTH


@inline
def _rates_at(m: Model, s: State, row: int, user: int, first: int, gains: Reals) -> Lanes:
    if row < 0:
        return repeat(0)
    if m.channel_columns == 1:
        gains *= m.mean_snr[row + user]
    elif m.channel_columns > 1:
        gains *= load_reals(m.mean_snr, (row + user) * s.servers + first)
    cuts, values, rates = user * s.max_rate, bits_of(gains), repeat(0)
    if s.max_rate > _FEW_LEVELS:
        return _bisect(m.gain_cuts, cuts, s.max_rate, values)
    for level in range(s.max_rate):
        rates -= values >= m.gain_cuts[cuts + level]
    return rates


@inline
def _bisect(cuts: Int64s, first: int, count: int, values: Lanes) -> Lanes:
    """How many of the rising `cuts[first : first + count]` each value reaches."""
    at, outcomes = repeat(first), count + 1
    while outcomes > 1:
        half = outcomes >> 1
        at += (values >= gather(cuts, at + (half - 1))) & half
        outcomes -= half
    return at - first
