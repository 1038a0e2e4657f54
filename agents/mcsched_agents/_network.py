"""The `ppo` agent: one small network gives each queue its priority. No torch is needed."""

import numpy as np

from mcsched_agents._preview import oldest_left_by_dwm
from mcsched_agents._statistics import NO_DEADLINE, PER_USER, declared, reach, statistics
from mcsched_env import CompiledPolicy, Scenario
from mcsched_env._harness import Observation
from mcsched_env._kit import (
    Floats,
    Int64s,
    State,
    age,
    allocate_ranked,
    backlog,
    helper,
    inline,
    packet_key,
    policy_kernel,
    rank_queue,
)
from mcsched_env._support import Array

INPUTS, HIDDEN = 18, 32
PRIORITY_SCALE = 8.0
# The tensors of the network, in the order of `params`.
SHAPES = {
    "0.weight": (HIDDEN, INPUTS),
    "0.bias": (HIDDEN,),
    "2.weight": (HIDDEN, HIDDEN),
    "2.bias": (HIDDEN,),
    "4.weight": (1, HIDDEN),
    "4.bias": (1,),
}


def memory_size(users: int) -> int:
    """The inputs of every queue, then the layers of one."""
    return users * INPUTS + 2 * HIDDEN + 1


@policy_kernel
def prioritise_queues(s: State, action: Int64s) -> None:
    """`params` are the declared statistics, then the tensors."""
    _describe_queues(s, action)
    first = s.users * INPUTS
    second, output = first + HIDDEN, first + 2 * HIDDEN
    for i in range(s.users):
        if s.queue_length[i] > 0:
            at = _layer(s, PER_USER * s.users, i * INPUTS, INPUTS, first, HIDDEN, 0.0)
            at = _layer(s, at, first, HIDDEN, second, HIDDEN, 0.0)
            _layer(s, at, second, HIDDEN, output, 1, -1.0)
            rank_queue(s, i, PRIORITY_SCALE * min(s.memory[output], 1.0))
    allocate_ranked(s, action)


@inline
def _layer(
    s: State, at: int, source: int, inputs: int, target: int, outputs: int, least: float
) -> int:
    """max(least, W x + b), within `memory`. Gives where the next layer's weights start."""
    bias = at + inputs * outputs
    w, x, last = s.params, s.memory, outputs - 1
    # Four sums at a time, since each must wait for its own last addition.
    for a in range(0, outputs, 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        sum_a, sum_b, sum_c, sum_d = w[bias + a], w[bias + b], w[bias + c], w[bias + d]
        for k in range(inputs):
            sum_a += w[at + a * inputs + k] * x[source + k]
            sum_b += w[at + b * inputs + k] * x[source + k]
            sum_c += w[at + c * inputs + k] * x[source + k]
            sum_d += w[at + d * inputs + k] * x[source + k]
        x[target + a], x[target + b] = max(sum_a, least), max(sum_b, least)
        x[target + c], x[target + d] = max(sum_c, least), max(sum_d, least)
    return bias + outputs


@policy_kernel
def _inputs_only(s: State, action: Int64s) -> None:
    _describe_queues(s, action)


@helper
def _describe_queues(s: State, action: Int64s) -> None:
    """Write the network's inputs: each of order 1, and none tied to the number of users."""
    floor = oldest_left_by_dwm(s, action)
    queued = backlog(s)
    x: Floats = s.memory
    for i in range(s.users):
        weakness, handicap, deadline = statistics(s, i)
        length, at = s.queue_length[i], i * INPUTS
        soon = late = 0.0  # the largest delay ahead, if served at its mean rate, or at a third
        deciding = same_age = last_chance = hol = 0
        for place in range(min(length, s.depth)):
            delay = age(s, packet_key(s, i, place))
            hol = max(hol, delay)
            soon = max(soon, delay + (place + 1) * weakness)
            late = max(late, delay + (place + 1) * 3 * weakness)
            deciding += delay > floor
            same_age += delay == hol
            last_chance += delay == deadline
        x[at] = length > 0
        x[at + 1] = min(2 * weakness, 4.0)
        x[at + 2] = handicap
        x[at + 3] = min(reach(s, i) * weakness - 1, 3.0)
        x[at + 4] = min(length * weakness / 3, 6.0)
        x[at + 5] = min(length / (8.0 * s.max_rate), 6.0)
        x[at + 6] = max((hol - s.max_delay) / 4, -4.0)
        x[at + 7] = max((hol - floor) / 4, -4.0)
        x[at + 8] = min(soon - hol, 8.0) / 2
        x[at + 9] = min(late - hol, 24.0) / 5
        x[at + 10] = deciding > 0
        x[at + 11] = min(deciding / (3.0 * s.max_rate), 4.0)
        x[at + 12] = min(same_age / (3.0 * s.max_rate), 4.0)
        x[at + 13] = min(s.taken[i] / (3.0 * s.max_rate), 4.0)
        x[at + 14] = min(s.max_delay / 8, 6.0)
        x[at + 15] = min(queued / (5.0 * s.servers * s.max_rate), 6.0)
        x[at + 16] = 0.0 if deadline == NO_DEADLINE else 2 / (1 + max(deadline - hol, 0.0))
        x[at + 17] = min(last_chance / 3, 4.0)


class QueueInputs:
    """The network's inputs for an observation, users × INPUTS, as training needs them."""

    def __init__(self, scenario: Scenario) -> None:
        memory = np.zeros(scenario.users * INPUTS)
        self._kernel = CompiledPolicy(
            _inputs_only, scenario, params=declared(scenario), memory=memory
        )
        self._inputs = self._kernel._prepare().memory.reshape(scenario.users, INPUTS)

    def __call__(self, observation: Observation) -> Array:
        self._kernel(observation)
        return self._inputs.astype(np.float32)
