"""The two weights of the MaxWeight and greedy policies, on the packets not yet `taken`."""

from mcsched_env._core.jit import inline
from mcsched_env._core.lanes import Lanes, gather, load, ramp, where
from mcsched_env._core.state import NO_PACKET, SLOT_SHIFT, State, age, packet_key, rate

HOL_DELAY, QUEUE_LENGTH = range(2)
_LONGEST = (1 << 31) - 1


@inline
def rank(s: State, user: int, weight: int) -> int:
    """A key that is smallest for the heaviest queue, then for the smallest index."""
    left = s.queue_length[user] - s.taken[user]
    if weight == HOL_DELAY:
        lightness = packet_key(s, user, s.taken[user]) >> SLOT_SHIFT
    else:
        lightness = _LONGEST - left
    return lightness << SLOT_SHIFT | user | (NO_PACKET & -int(left == 0))


@inline
def ranks(s: State, first: int, weight: int) -> Lanes:
    """`rank` of eight queues."""
    taken = load(s.taken, first)
    left = load(s.queue_length, first) - taken
    if weight == HOL_DELAY:
        lightness = gather(s.packets, load(s.head, first) + taken) >> SLOT_SHIFT
    else:
        lightness = _LONGEST - left
    return where(left, lightness << SLOT_SHIFT | ramp(first), NO_PACKET)


@inline
def best_queue(s: State, server: int, weight: int) -> int:
    """The queue with the largest weight × rate, or `users` if the server can send nothing.

    A delay counts one more than it is, so that the rate still matters for a new packet.
    """
    best, heaviest = s.users, 0
    for i in range(s.users):
        value = s.queue_length[i] - s.taken[i]
        if value > 0 and weight == HOL_DELAY:
            value = age(s, packet_key(s, i, s.taken[i])) + 1
        value *= rate(s, i, server)
        if value > heaviest:
            best, heaviest = i, value
    return best


@inline
def give(s: State, user: int, server: int) -> int:
    """Count the packets that a server will send from a queue as taken."""
    count = min(rate(s, user, server), s.queue_length[user] - s.taken[user])
    s.taken[user] += count
    return count
