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
    packet_key,
)
from mcsched_env._native.block import Int32s, Int64s
from mcsched_env._native.jit import helper, inline

_FRACTIONS = 1 << (SLOT_SHIFT - FRACTION_SHIFT)
# Adjusted keys may not turn negative: `match_oldest` masks them into NO_PACKET with an OR.
MAX_BONUS = 1000.0
_HEADROOM = int(MAX_BONUS) << SLOT_SHIFT


def ranking_size(users: int, depth: int) -> int:
    """How much `State.scratch` the adjusted keys need."""
    return users * (depth + 1) + 1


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


@helper
def _fill_by_weight(
    s: State, action: Int64s, keys: Int64s, start: Int32s, window: int, now: int
) -> int:
    start_matching(s, action)
    _count_candidates(s, window)
    # Each queue remembers its best server and what that would send, until either changes.
    best_server, best_weight = s.through, s.parent
    chosen = server = -1
    for used in range(s.servers):
        taken_server, last, chosen, heaviest = server, chosen, -1, 0
        for i in range(s.users):
            if used == 0 or i == last or best_server[i] == taken_server:
                best_server[i], count = _best_free_server(s, action, i)
                best_weight[i] = 0
                for place in range(s.taken[i], s.taken[i] + count):
                    key = keys[start[i] + min(place, s.depth - 1)]
                    older = (now >> FRACTION_SHIFT) - (key >> FRACTION_SHIFT)
                    best_weight[i] += max(1, older + _FRACTIONS)
            if best_weight[i] > heaviest:
                chosen, heaviest = i, best_weight[i]
        if chosen < 0:
            return used
        server = best_server[chosen]
        action[server] = chosen
        s.free[server >> 6] ^= 1 << (server & 63)
        sends = s.taken[chosen] + s.rates[chosen * s.servers + server]
        s.taken[chosen] = min(sends, s.queue_length[chosen])
    return s.servers


@inline
def _count_candidates(s: State, window: int) -> None:
    """Set `offered` to each queue's share of the `window` oldest packets."""
    if window == ALL_PACKETS:
        for i in range(s.users):
            s.offered[i] = s.queue_length[i]
        return
    key = min(s.tree[2], s.tree[3])
    for _ in range(window):
        if key == NO_PACKET:
            break
        user = key & QUEUE_MASK
        s.offered[user] += 1
        key = replace(s, user, packet_key(s, user, s.offered[user]))


@inline
def _best_free_server(s: State, action: Int64s, user: int) -> tuple[int, int]:
    """The first free server that sends most of the queue's candidates, and how many."""
    waiting = s.offered[user] - s.taken[user]
    best, most = -1, 0
    if waiting > 0:
        for j in range(s.servers):
            carried = s.rates[user * s.servers + j]
            count = min(carried, waiting) * ((action[j] == s.users) & (carried >= s.least_rate[j]))
            if count > most:
                best, most = j, count
    return best, most
