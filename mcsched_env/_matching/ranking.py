"""From a ranking of packets to an allocation: DWM, on the true ages or on adjusted ones.

On on-off links this is the exact matching. Where a link can carry several packets, the best
allocation is NP-hard, and is built greedily: again and again, the queue and the free server
that together send the largest summed weight. A packet weighs its age plus one.
"""

from mcsched_env._matching.augmenting import ALL_PACKETS, enter_fronts, match_oldest, start_matching
from mcsched_env._matching.tournament import clear_tree, enter, play, replace
from mcsched_env._model.state import (
    FRACTION_SHIFT,
    NO_PACKET,
    QUEUE_MASK,
    SLOT_SHIFT,
    State,
    backlog,
    packet_key,
)
from mcsched_env._native.block import Int32s, Int64s
from mcsched_env._native.jit import helper, inline
from mcsched_env._native.lanes import WIDTH, least, load, minimum, ramp, repeat, store, where
from mcsched_env._native.on_demand import on_demand

_FRACTIONS = 1 << (SLOT_SHIFT - FRACTION_SHIFT)
# Adjusted keys may not turn negative: `match_oldest` masks them into NO_PACKET with an OR.
MAX_BONUS = 1000.0
_INDEX_BITS, _HEAVIEST = QUEUE_MASK.bit_length(), 1 << 50
_HEADROOM = int(MAX_BONUS) << SLOT_SHIFT


def ranking_size(users: int, depth: int) -> int:
    """How much `State.scratch` the adjusted keys need."""
    return users * (depth + 1) + 2


@inline
def allocate_oldest(s: State, action: Int64s, window: int) -> int:
    """DWM among the `window` oldest packets. Gives the number of servers used."""
    enter_fronts(s)
    if s.max_rate > 1:
        return _fill_by_weight(s, action, s.packets, s.head, window, s.slot << SLOT_SHIFT)
    return match_oldest(s, action, s.packets, s.head, window)


@inline
def as_key_shift(bonus: float) -> int:
    """What a bonus on a packet's age, in slots, adds to its key. It counts in 256ths."""
    return _HEADROOM - (round(bonus * _FRACTIONS) << FRACTION_SHIFT)


@inline
def ranked_row(s: State, user: int) -> int:
    """Where a queue's adjusted keys go in `State.scratch`."""
    return user * (s.depth + 1)


@helper
def allocate_ranked(s: State, action: Int64s) -> None:
    """DWM on the adjusted keys of every packet that an observation shows."""
    clear_tree(s)
    for i in range(s.users):
        s.rank_start[i] = ranked_row(s, i)
        if s.queue_length[i] > 0:
            enter(s, i, s.scratch[s.rank_start[i]])
    play(s)
    if s.max_rate > 1:
        now = (s.slot << SLOT_SHIFT) + _HEADROOM
        _fill_by_weight(s, action, s.scratch, s.rank_start, ALL_PACKETS, now)
    else:
        match_oldest(s, action, s.scratch, s.rank_start, ALL_PACKETS)


@inline
def rank_queue(s: State, user: int, bonus: float) -> None:
    """Give all packets of a queue the same bonus."""
    row, shift = ranked_row(s, user), as_key_shift(bonus)
    for place in range(min(s.queue_length[user], s.depth)):
        s.scratch[row + place] = s.packets[s.head[user] + place] + shift


@on_demand
def _fill_by_weight(
    s: State, action: Int64s, keys: Int64s, start: Int32s, window: int, now: int
) -> int:
    """A queue's offer can only fall as servers go. So only the heaviest is ever looked at again,
    and it is taken if it has not fallen.
    """
    start_matching(s, action)
    _count_candidates(s, window)
    clear_tree(s)
    best_server, used = s.through, 0
    for i in range(s.users):
        if s.offered[i] > 0:
            enter(s, i, _offer(s, i, keys, start[i], now))
    top = play(s)
    while top != NO_PACKET and used < s.servers:
        user = top & QUEUE_MASK
        server = best_server[user]
        if action[server] == s.users:
            action[server] = user
            s.free[server >> 6] ^= 1 << (server & 63)
            sends = s.taken[user] + s.rates[user * s.servers + server]
            s.taken[user] = min(sends, s.queue_length[user])
            used += 1
        top = replace(s, user, _offer(s, user, keys, start[user], now))
    return used


@inline
def _count_candidates(s: State, window: int) -> None:
    """Set `offered` to each queue's share of the `window` oldest packets."""
    if window == ALL_PACKETS or window >= backlog(s):
        for i in range(0, s.users, WIDTH):
            store(s.offered, i, load(s.queue_length, i))
        return
    key = min(s.tree[2], s.tree[3])
    for _ in range(window):
        if key == NO_PACKET:
            break
        user = key & QUEUE_MASK
        s.offered[user] += 1
        key = replace(s, user, packet_key(s, user, s.offered[user]))


@inline
def _offer(s: State, user: int, keys: Int64s, start: int, now: int) -> int:
    """Find the first free server that sends most of the queue's candidates.

    Gives a key that is smallest for the largest weight sent, then for the smallest index.
    """
    waiting, best = s.offered[user] - s.taken[user], repeat(0)
    if waiting <= 0:
        return NO_PACKET
    for j in range(0, s.servers, WIDTH):
        carried = load(s.rates, user * s.servers + j)
        usable = (carried >= load(s.least_rate, j)) & (ramp(j) < s.servers)
        usable &= (repeat(s.free[j >> 6] >> (j & 63)) >> ramp(0)) & 1
        best = minimum(best, where(usable, ramp(j) - (minimum(carried, waiting) << _INDEX_BITS), 0))
    found, weight = least(best), 0
    s.through[user] = found & QUEUE_MASK
    for place in range(s.taken[user], s.taken[user] - (found >> _INDEX_BITS)):
        key = keys[start + min(place, s.depth - 1)]
        weight += max(1, (now >> FRACTION_SHIFT) - (key >> FRACTION_SHIFT) + _FRACTIONS)
    return (_HEAVIEST - weight) << _INDEX_BITS | user if weight else NO_PACKET
