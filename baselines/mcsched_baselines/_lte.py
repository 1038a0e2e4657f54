"""The schedulers of the LTE literature.

Servers choose in index order. Each takes the largest priority × packets it would really send,
on the queues as earlier servers left them, with the smallest index on a tie. So no server goes
to a queue that is already empty, nor a fast link to a queue that cannot fill it.

`params` are the averaging window, then each user's deadline. `memory` is each user's average
throughput R̄_i, in packets a slot.
"""

import math

from mcsched_baselines._weights import give
from mcsched_env._core.block import Int64s
from mcsched_env._core.jit import helper, inline, policy_kernel
from mcsched_env._core.matching import start_matching
from mcsched_env._core.state import State, age, packet_key, rate

_MAX_RATE, _PF, _M_LWDF, _EXP_PF, _EDF = range(5)
_URGENCY = -math.log(0.05)  # a_i = −log δ / deadline, for a share δ = 5% of late packets
_LEAST_THROUGHPUT = 1e-9


@policy_kernel
def max_rate(s: State, action: Int64s) -> None:
    """The priority is 1."""
    _allocate(s, action, _MAX_RATE)


@policy_kernel
def pf(s: State, action: Int64s) -> None:
    """Proportional fair: 1 / R̄_i."""
    _allocate(s, action, _PF)


@policy_kernel
def m_lwdf(s: State, action: Int64s) -> None:
    """Modified largest weighted delay first: a_i W_i / R̄_i."""
    _allocate(s, action, _M_LWDF)


@policy_kernel
def exp_pf(s: State, action: Int64s) -> None:
    """The exponential rule: exp((a_i W_i − χ) / (1 + √χ)) / R̄_i, where χ is the mean a_i W_i."""
    _allocate(s, action, _EXP_PF)


@policy_kernel
def edf(s: State, action: Int64s) -> None:
    """Earliest deadline first: the least time left, and on a tie the most packets sent."""
    _allocate(s, action, _EDF)


@inline
def _hol_delay(s: State, user: int) -> int:
    return age(s, packet_key(s, user, s.taken[user]))


@inline
def _weighted_delay(s: State, user: int) -> float:
    """a_i W_i. Delay and deadline both count the current slot, so neither is 0."""
    return _URGENCY * (_hol_delay(s, user) + 1) / (s.params[1 + user] + 1)


@helper
def _allocate(s: State, action: Int64s, rule: int) -> None:
    start_matching(s, action)
    mean, largest, waiting = 0.0, 0.0, 0
    for i in range(s.users):
        if rule == _EXP_PF and s.queue_length[i] > 0:
            mean += _weighted_delay(s, i)
            waiting += 1
    mean /= max(waiting, 1)
    for j in range(s.servers):
        for i in range(s.users):
            sends = min(rate(s, i, j), s.queue_length[i] - s.taken[i])
            if sends > 0:
                value = _value(s, i, sends, rule, mean)
                if action[j] == s.users or value > largest:
                    action[j], largest = i, value
        give(s, action[j], j)
    for i in range(s.users):
        s.memory[i] += (s.taken[i] - s.memory[i]) / s.params[0]


@inline
def _value(s: State, user: int, sends: int, rule: int, mean: float) -> float:
    if rule == _MAX_RATE:
        return sends
    if rule == _EDF:
        return 256 * (_hol_delay(s, user) - s.params[1 + user]) + sends
    fair = sends / max(s.memory[user], _LEAST_THROUGHPUT)
    if rule == _PF:
        return fair
    if rule == _M_LWDF:
        return _weighted_delay(s, user) * fair
    # In logarithms, since the exponential overflows on a long queue.
    return (_weighted_delay(s, user) - mean) / (1 + math.sqrt(mean)) + math.log(fair)
