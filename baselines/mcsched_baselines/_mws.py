"""MaxWeight Scheduling: each server chooses by itself, so service can be wasted.

A server takes the heaviest queue that has packets and an ON link, and the smallest index on a
tie. Where links have several rates, it takes the largest weight × rate.
"""

from mcsched_baselines._weights import HOL_DELAY, QUEUE_LENGTH, best_queue, rank
from mcsched_env._core.block import Int64s
from mcsched_env._core.jit import helper, inline, policy_kernel
from mcsched_env._core.lanes import lowest_bit, without_lowest_bit
from mcsched_env._core.matching import start_matching
from mcsched_env._core.order import clear_tree, enter, play, replace
from mcsched_env._core.state import NO_PACKET, QUEUE_MASK, State


@policy_kernel
def d_mws(s: State, action: Int64s) -> None:
    """D-MWS: the weight is the HOL delay W_i."""
    start_matching(s, action)
    _allocate(s, action, s.servers, HOL_DELAY)


@policy_kernel
def q_mws(s: State, action: Int64s) -> None:
    """Q-MWS: the weight is the queue length Q_i."""
    start_matching(s, action)
    _allocate(s, action, s.servers, QUEUE_LENGTH)


@inline
def allocate_by_hol_delay(s: State, action: Int64s, free: int) -> None:
    """D-MWS on the `free` servers of a matching, and on the packets that it left."""
    _allocate(s, action, free, HOL_DELAY)


@helper
def _allocate(s: State, action: Int64s, free: int, weight: int) -> None:
    if s.max_rate > 1:
        for j in range(s.servers):
            if action[j] == s.users:
                action[j] = best_queue(s, j, weight)
        return
    # Seen from the queues: the heaviest takes every free server it reaches, then the next.
    clear_tree(s)
    for i in range(s.users):
        enter(s, i, rank(s, i, weight))
    key = play(s)
    while key != NO_PACKET and free > 0:
        user = key & QUEUE_MASK
        for w in range(s.words_per_user):
            reached = s.links[user * s.words_per_user + w] & s.free[w]
            s.free[w] ^= reached
            while reached:
                action[(w << 6) + lowest_bit(reached)] = user
                reached = without_lowest_bit(reached)
                free -= 1
        key = replace(s, user, NO_PACKET)
