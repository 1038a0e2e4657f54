"""Server-Side Greedy: servers choose in index order, and each sees what the earlier ones left.

A server takes the heaviest queue that has packets and an ON link, and the smallest index on a
tie. Where links have several rates, it takes the largest weight × rate.
"""

from mcsched_baselines._weights import HOL_DELAY, QUEUE_LENGTH, best_queue, give, rank
from mcsched_env._core.block import Int64s
from mcsched_env._core.jit import helper, policy_kernel
from mcsched_env._core.lanes import WIDTH, least, load, minimum, repeat, store, where
from mcsched_env._core.matching import start_matching
from mcsched_env._core.state import NO_PACKET, QUEUE_MASK, State


@policy_kernel
def d_ssg(s: State, action: Int64s) -> None:
    """D-SSG: the weight is the HOL delay W_i."""
    _allocate(s, action, HOL_DELAY)


@policy_kernel
def q_ssg(s: State, action: Int64s) -> None:
    """Q-SSG: the weight is the queue length Q_i."""
    _allocate(s, action, QUEUE_LENGTH)


@helper
def _allocate(s: State, action: Int64s, weight: int) -> None:
    start_matching(s, action)
    if s.max_rate > 1:
        for j in range(s.servers):
            action[j] = best_queue(s, j, weight)
            give(s, action[j], j)
        return
    # For each 64 servers, list the queues that still have packets, with their keys and links.
    keys, links, place = s.frontier, s.through, s.parent
    for w in range(s.words_per_user):
        listed = 0
        for i in range(s.users):
            keys[listed], links[listed] = rank(s, i, weight), s.links[i * s.words_per_user + w]
            place[i] = listed
            listed += s.queue_length[i] > s.taken[i]
        store(keys, listed, NO_PACKET)
        for j in range(w << 6, min(s.servers, (w + 1) << 6)):
            best = repeat(NO_PACKET)
            for at in range(0, listed, WIDTH):
                is_on = load(links, at) & (1 << (j & 63))
                best = where(is_on, minimum(best, load(keys, at)), best)
            key = least(best)
            if key != NO_PACKET:
                user = key & QUEUE_MASK
                action[j] = user
                s.taken[user] += 1
                keys[place[user]] = rank(s, user, weight)
