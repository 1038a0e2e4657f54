"""From a value for each packet to an allocation that sends as much value as it can.

Where links have several rates, or may fail, an order of packets is not enough: it matters how
much more one packet is worth than another, and which of its links a queue takes. A server adds to
its queue the packets that it would get through on average. A queue is worth the values of that
many of its first places, with fractions counted in proportion.

The best allocation is NP-hard. This one improves a given one, by moves of one or two servers.
"""

from mcsched_env._matching.ranking import ranked_row
from mcsched_env._model.state import State, rate
from mcsched_env._native.bits import lowest_bit, without_lowest_bit
from mcsched_env._native.block import Int64s
from mcsched_env._native.jit import inline
from mcsched_env._native.lanes import WIDTH, load, ramp, which_set
from mcsched_env._native.on_demand import on_demand

CHANCE_BITS = 8
VALUE_BITS = 44  # so that a whole row's sum fits
_PASSES = 2
_NEIGHBOURS = 16  # the servers that are tried in place of one that is given away


@inline
def set_value(s: State, user: int, place: int, value: int) -> None:
    """Places past a queue's end count too: their value is that of a server held in reserve."""
    s.scratch[ranked_row(s, user) + place + 1] = value


@inline
def chance(s: State, user: int, link_rate: int) -> int:
    """That a transmission at the rate shown gets through, in 256ths."""
    if len(s.chances) == 0:
        return 1 << CHANCE_BITS
    return s.chances[user * (s.max_rate + 1) + link_rate]


@inline
def _amount(s: State, user: int, server: int) -> int:
    shown = rate(s, user, server)
    return min(shown, s.queue_length[user]) * chance(s, user, shown)


@inline
def _worth(s: State, user: int, amount: int) -> int:
    amount = min(amount, s.offered[user] << CHANCE_BITS)
    at = ranked_row(s, user) + (amount >> CHANCE_BITS)
    part = amount & ((1 << CHANCE_BITS) - 1)
    return s.scratch[at] + ((s.scratch[at + 1] - s.scratch[at]) * part >> CHANCE_BITS)


@inline
def _gain(s: State, user: int, change: int) -> int:
    return _worth(s, user, s.taken[user] + change) - s.upcoming[user]


@inline
def _add(s: State, user: int, change: int) -> None:
    s.taken[user] += change
    s.upcoming[user] = _worth(s, user, s.taken[user])
    s.parent[user] = _gain(s, user, s.through[user])


@inline
def _move(s: State, action: Int64s, server: int, user: int) -> None:
    _add(s, action[server], -s.sent[server])
    action[server], s.sent[server] = user, _amount(s, user, server)
    _add(s, user, s.sent[server])


@on_demand
def improve_by_value(s: State, action: Int64s) -> None:
    """Queue i has values for its first `offered[i]` places.

    Meanwhile `sent` is each server's amount, `taken` each queue's, and `upcoming` its worth.
    `through` is the most that one server could add to a queue, and `parent` what that would gain.
    """
    s.offered[s.users] = 0
    for i in range(s.users + 1):
        row = ranked_row(s, i)
        s.scratch[row] = s.taken[i] = s.through[i] = 0
        for place in range(s.offered[i]):
            s.scratch[row + place + 1] += s.scratch[row + place]
        for shown in range(1, s.max_rate + 1 if s.offered[i] > 0 else 0):
            s.through[i] = max(s.through[i], min(shown, s.queue_length[i]) * chance(s, i, shown))
    for j in range(s.servers):
        s.sent[j] = _amount(s, action[j], j)
        s.taken[action[j]] += s.sent[j]
    for i in range(s.users + 1):
        _add(s, i, 0)
    for _ in range(_PASSES):
        moves = 0
        for j in range(s.servers):
            moves += _improve_server(s, action, j)
        if moves == 0:
            break


@inline
def _improve_server(s: State, action: Int64s, server: int) -> bool:
    """Give it to the queue that gains most. Its holder may take another server in its place."""
    holder, taker, wanted = action[server], s.users, 0
    for first in range(0, s.users, WIDTH):
        hopeful = which_set((load(s.parent, first) > wanted) & (ramp(first) < s.users))
        while hopeful:
            i, hopeful = first + lowest_bit(hopeful), without_lowest_bit(hopeful)
            gain = _gain(s, i, _amount(s, i, server))
            better = (gain > wanted) & (i != holder)
            taker, wanted = i if better else taker, gain if better else wanted
    if wanted == 0:
        return False
    lost = s.sent[server]
    best, second, receiver = wanted + _gain(s, holder, -lost), -1, taker
    for step in range(1, min(s.servers, _NEIGHBOURS + 1) if holder < s.users else 0):
        other = server + step - s.servers * (server + step >= s.servers)
        owner, amount = action[other], _amount(s, holder, other)
        if amount == 0 or owner == holder:
            continue
        kept = _gain(s, holder, amount - lost)
        swap = kept + _gain(s, owner, _amount(s, owner, server) - s.sent[other])
        chain = kept + wanted + _gain(s, owner, -s.sent[other]) if owner != taker else 0
        if max(swap, chain) > max(best, 0):
            best, second, receiver = max(swap, chain), other, owner if swap > chain else taker
    if best <= 0:
        return False
    _move(s, action, server, receiver)
    if second >= 0:
        _move(s, action, second, holder)
    return True
