"""The `cma` agent: a bounded bonus on each packet's age, linear in a few features.

μ is a user's mean service from all servers together. The floor is the age of the oldest packet
that DWM would leave in this slot. Weights are in slots of age for one unit of their feature.
"""

import math

from mcsched_agents._preview import NOTHING_LEFT, oldest_left_by_dwm
from mcsched_agents._statistics import NO_DEADLINE, PER_USER, reach, statistics
from mcsched_env._core.block import Int64s
from mcsched_env._core.jit import inline, policy_kernel
from mcsched_env._core.ranking import allocate_ranked, as_key_shift, ranked_row
from mcsched_env._core.state import State, age, backlog

# A bounded bonus vanishes beside the ages of long queues, so under heavy load the agent is DWM.
BOUND = 24.0

# The weight of each of these is itself linear in the congestion of the slot.
ADAPTIVE = (
    "handicap",  # log(mean μ / μ)
    "drain time",  # the packets from this one to the tail, over μ
    "lateness",  # how much older than this packet a later one will get, if served at μ / 2
    "decides W",  # older than the floor
    "youth × handicap",  # youth is how much younger than the floor
    "overshoot × handicap",  # overshoot is how far age plus lateness exceeds the floor
)
CONGESTION = ("1", "floor", "backlog", "longest drain time", "share in a burst", "least μ")
FIXED = (
    "weakness",  # 1 / μ
    "luck",  # the service that the user's links offer now, over μ, less 1
    "in a burst",  # its last packet has just arrived
    "in a burst × handicap",
    "root of the packets behind, over μ",
    "packets behind",
    "oldest",
    "youth",
    "decides W × weakness",
    "1 / rest of its batch",
    "1 / rest of its batch, at the floor or older",
    "shortfall",  # how far age plus lateness is below the floor
)
WITH_DEADLINE = ("age", "last chance", "1 / slack", "drain time / slack")
WITHOUT_DEADLINES = len(ADAPTIVE) * len(CONGESTION) + len(FIXED)
WEIGHTS = WITHOUT_DEADLINES + len(WITH_DEADLINE)
MEMORY = len(ADAPTIVE)  # this slot's adaptive weights; nothing is kept between slots
_TERMS = len(CONGESTION)
_FIRST_FIXED = len(ADAPTIVE) * _TERMS


@policy_kernel
def score_packets(s: State, action: Int64s) -> None:
    """`params` are the declared statistics, then the weights."""
    floor = oldest_left_by_dwm(s, action)
    if floor == NOTHING_LEFT:
        return
    _adapt_weights(s, floor)
    for i in range(s.users):
        if s.queue_length[i] > 0:
            _score_queue(s, i, floor)
    allocate_ranked(s, action)


@inline
def _in_burst(s: State, user: int) -> int:
    last_shown = max(min(s.queue_length[user], s.depth) - 1, 0)
    return (s.queue_length[user] > 0) & (age(s, s.packets[s.head[user] + last_shown]) == 0)


@inline
def _adapt_weights(s: State, floor: int) -> None:
    bursting, longest, weakest = 0, 0.0, 0.0
    for i in range(s.users):
        bursting += _in_burst(s, i)
        weakness = statistics(s, i)[0]
        longest, weakest = max(longest, s.queue_length[i] * weakness), max(weakest, weakness)
    # Each lies within ±1, and is about 0 in a typical slot of `near-far` at n = 10.
    waited, queued = _squashed(floor / 4), _squashed(backlog(s) / (3 * s.servers * s.max_rate))
    draining, busy = _squashed(longest / 3), _squashed(6 * bursting / s.users)
    strong = _squashed(0.4 / weakest)
    w = s.params
    for k in range(MEMORY):
        at = PER_USER * s.users + _TERMS * k
        s.memory[k] = w[at] + w[at + 1] * waited + w[at + 2] * queued
        s.memory[k] += w[at + 3] * draining + w[at + 4] * busy + 2 * w[at + 5] * strong


@inline
def _squashed(value: float) -> float:
    return (value - 1) / (value + 1)


@inline
def _score_queue(s: State, user: int, floor: int) -> None:
    w, at, adapted = s.params, PER_USER * s.users + _FIRST_FIXED, s.memory
    weakness, handicap, deadline = statistics(s, user)
    length, head, row = s.queue_length[user], s.head[user], ranked_row(s, user)
    shared = 2 * adapted[0] * handicap + w[at] * 4 * weakness
    shared += w[at + 1] * (reach(s, user) * weakness - 1)
    shared += (w[at + 2] + w[at + 3] * handicap) * _in_burst(s, user)
    per_packet_behind = adapted[1] * weakness / 2 + w[at + 5] / (8 * s.max_rate)
    per_root, per_lateness = w[at + 4] * 2 * weakness, adapted[2]
    if_deciding = 2 * adapted[3] + w[at + 8] * 4 * weakness
    per_youth, per_overshoot = (adapted[4] * handicap + w[at + 7]) / 4, adapted[5] * handicap / 3
    projected, batch, previous = 0.0, 0, -1
    for place in range(min(length, s.depth) - 1, -1, -1):
        key = s.packets[head + place]
        delay = age(s, key)
        projected = max(projected, delay) + 2 * weakness
        batch, previous = batch * (delay == previous) + 1, delay
        behind = min(length - place, 32 * s.max_rate)
        bonus = shared + per_packet_behind * behind + per_root * math.sqrt(behind)
        bonus += per_lateness * (projected - delay) + per_youth * min(max(floor - delay, 0), 12)
        bonus += per_overshoot * min(max(projected - floor, 0.0), 12.0)
        bonus += w[at + 11] * min(max(floor - projected, 0.0), 12.0) / 3
        bonus += if_deciding * (delay > floor) + w[at + 6] * (delay == s.max_delay)
        bonus += (w[at + 9] + w[at + 10] * (delay >= floor)) / batch
        if deadline != NO_DEADLINE and delay <= deadline:
            slack = deadline - delay
            bonus += w[at + 12] * delay / 2 + w[at + 13] * 4 * (slack == 0)
            bonus += (w[at + 14] * 4 + w[at + 15] * behind * weakness) / (slack + 1)
        s.scratch[row + place] = key + as_key_shift(min(max(bonus, -BOUND), BOUND))
