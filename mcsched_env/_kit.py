"""The kit for the project's own kernels: all that a built-in scheduler may touch.

A scheduler is a `policy_kernel` of `(state, action)`. It may read the state's queues, links and
`params`, and write only `action`, `memory`, and the fields that `State` marks as room to work in.
Nothing checks its indices. Users' schedulers get the checked `mcsched_env.compiled` instead.

This is one of the three internal modules that the project's other packages may import.
"""

from mcsched_env._matching.augmenting import ALL_PACKETS, add_packet, enter_fronts, start_matching
from mcsched_env._matching.ranking import (
    allocate_oldest,
    allocate_ranked,
    as_key_shift,
    rank_queue,
    ranked_row,
)
from mcsched_env._matching.tournament import play, replace
from mcsched_env._model.draws import uniform, word
from mcsched_env._model.state import (
    NO_PACKET,
    POSITION_SHIFT,
    QUEUE_MASK,
    SLOT_SHIFT,
    State,
    age,
    backlog,
    is_on,
    packet_key,
    policy_kernel,
    rate,
)
from mcsched_env._native.bits import count_bits, lowest_bit, without_lowest_bit
from mcsched_env._native.block import Floats, Int64s
from mcsched_env._native.jit import helper, inline
from mcsched_env._native.lanes import (
    WIDTH,
    Lanes,
    gather,
    least,
    load,
    minimum,
    ramp,
    repeat,
    store,
    where,
)
from mcsched_env._native.record import reader, write

__all__ = [
    "ALL_PACKETS",
    "NO_PACKET",
    "POSITION_SHIFT",
    "QUEUE_MASK",
    "SLOT_SHIFT",
    "WIDTH",
    "Floats",
    "Int64s",
    "Lanes",
    "State",
    "add_packet",
    "age",
    "allocate_oldest",
    "allocate_ranked",
    "as_key_shift",
    "backlog",
    "count_bits",
    "enter_fronts",
    "gather",
    "helper",
    "inline",
    "is_on",
    "least",
    "load",
    "lowest_bit",
    "minimum",
    "packet_key",
    "play",
    "policy_kernel",
    "ramp",
    "rank_queue",
    "ranked_row",
    "rate",
    "reader",
    "repeat",
    "replace",
    "start_matching",
    "store",
    "uniform",
    "where",
    "without_lowest_bit",
    "word",
    "write",
]
