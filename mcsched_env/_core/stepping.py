"""Step many copies of a scenario in one call. The single environment is one copy."""

from mcsched_env._core.block import Block, Bytes, Fixed, Floats, Int64s, opener
from mcsched_env._core.frame import open_frame, show
from mcsched_env._core.jit import call, inline, kernel, policy_kernel
from mcsched_env._core.model import open_model
from mcsched_env._core.ranking import allocate_ranked, rank_queue
from mcsched_env._core.slot import advance, serve, start_episode, trace_ended
from mcsched_env._core.state import LAST_SLOT, State, open_state

REWARDS = ("max-delay", "violation", "backlog", "throughput", "late")
_MAX_DELAY, _VIOLATION, _BACKLOG, _THROUGHPUT, _LATE = range(len(REWARDS))
# What `step_copies` reports.
BAD_ACTION, CROWDED, TRUNCATED = 1, 2, 4
# What it does to a copy.
STEP, RESET, SHOW = range(3)


class Controls(Block):
    num_envs: Fixed
    stride_of_state: Fixed
    reward: Fixed
    threshold: Fixed
    episode_slots: Fixed
    autoreset: Fixed  # a finished copy spends its next step on a reset
    decoder: Fixed  # the address of `decode_priority`, if that is the action
    orders: Bytes
    allocation: Int64s
    bonus: Floats


open_controls = opener(Controls)


@policy_kernel
def decode_priority(s: State, action: Int64s) -> None:
    """The priority action: `params` holds each queue's bonus, in slots."""
    for i in range(s.users):
        rank_queue(s, i, s.params[i])
    allocate_ranked(s, action)


@kernel
def step_copies(model: int, state: int, controls: int, frame: int) -> int:
    m, c, f = open_model(model), open_controls(controls), open_frame(frame)
    users, servers = open_state(state).users, open_state(state).servers
    bad = False
    for at in range(len(c.allocation)):
        bad |= (c.allocation[at] < 0) | (c.allocation[at] > users)
    if bad:
        return BAD_ACTION
    report = 0
    for copy in range(c.num_envs):
        s = open_state(state + copy * c.stride_of_state)
        order = c.orders[copy]
        f.reward[copy] = 0.0
        if order == RESET or (order == STEP and c.autoreset and s.finished):
            start_episode(m, s)
        elif order == STEP:
            if c.decoder:
                for i in range(users):
                    s.params[i] = c.bonus[copy * users + i]
                call(c.decoder, s, s.action)
            else:
                for j in range(servers):
                    s.action[j] = c.allocation[copy * servers + j]
            serve(s)
            left = _sum(s.queue_length, users) if c.reward == _BACKLOG else 0
            advance(m, s)
            f.reward[copy] = _reward(c, s, left)
            s.finished = s.slot >= min(c.episode_slots, LAST_SLOT) or trace_ended(m, s)
        f.truncated[copy] = s.finished
        report |= CROWDED * s.crowded | TRUNCATED * s.finished
        show(s, f, copy)
    return report


@inline
def _reward(c: Controls, s: State, queued_before_service: int) -> int:
    if c.reward == _MAX_DELAY:
        return -s.max_delay
    if c.reward == _VIOLATION:
        return -int(s.max_delay > c.threshold)
    if c.reward == _LATE:
        return -_sum(s.late, s.users)
    return _sum(s.served, s.users) - queued_before_service


@inline
def _sum(values: Int64s, count: int) -> int:
    result = 0
    for i in range(count):
        result += values[i]
    return result
