"""The priority action: DWM, with a bonus on the ages of each queue's packets."""

from mcsched_env._matching.ranking import allocate_ranked, rank_queue
from mcsched_env._model.state import State, policy_kernel
from mcsched_env._native.block import Int64s

PRIORITY_SCALE = 4.0


@policy_kernel
def decode_priority(s: State, action: Int64s) -> None:
    """The priority action: `params` ends with each queue's bonus, in slots."""
    first = len(s.params) - s.users
    for i in range(s.users):
        rank_queue(s, i, s.params[first + i])
    allocate_ranked(s, action)
