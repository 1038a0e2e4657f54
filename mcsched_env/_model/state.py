"""The state of one downlink, and how its packets are ordered.

A packet is one integer, its key. A smaller key is an older packet in the paper's order ŵ:

    bits 32 up: arrival slot | 24-31: spare | 10-23: position in its batch | 0-9: queue

The spare bits hold fractions of a slot, so that a bonus on a packet's age is one subtraction.
"""

from typing import Any

import numpy as np

from mcsched_env._native.block import Block, Bytes, Count, Fixed, Floats, Int32s, Int64s, opener
from mcsched_env._native.jit import Function, callee, inline
from mcsched_env._native.lanes import WIDTH, load, repeat, total

POSITION_SHIFT = 10
FRACTION_SHIFT = 24
SLOT_SHIFT = 32
QUEUE_MASK = (1 << POSITION_SHIFT) - 1
POSITION_MASK = (1 << (FRACTION_SHIFT - POSITION_SHIFT)) - 1
NO_PACKET = (1 << 63) - 1
LAST_SLOT = (1 << 31) - (1 << 16)  # leaves room for a negative bonus


class State(Block):
    slot: Count
    max_delay: Count  # W(t)
    wasted: Count
    reports_late: Count  # `links` and `rates` are an earlier slot's
    failed: Count  # transmissions, in the slot last served
    crowded: Count  # a queue needs a larger region before the next slot
    finished: Count  # the episode was truncated
    arrival_stream: Count
    channel_stream: Count
    arrival_row: Count
    channel_row: Count
    link_log: Count  # the address of a `LinkLog` to read, if the links are drawn elsewhere
    seed: Count
    episode: Count

    users: Fixed
    servers: Fixed
    words_per_user: Fixed  # 64 links a word
    max_rate: Fixed
    depth: Fixed  # how many packets of a queue an observation shows
    leaves: Fixed
    loses_packets: Fixed  # there are deadlines or finite buffers

    # Queue i is packets[head[i] : head[i] + queue_length[i]], inside its own region.
    queue_length: Int32s
    head: Int32s
    front: Int64s  # the key of each HOL packet
    region: Int32s
    tail: Int32s  # where this slot's arrivals went
    arrived: Int32s
    arrival_state: Int32s
    action: Int64s
    served: Int32s
    sent: Int32s  # per server: how many packets,
    first_sent: Int32s  # and where the first of them is in `packets`
    link_bits: Int64s
    links: Int64s  # bit j of a user's words: the link to server j is ON
    rates: Bytes  # users × servers, only where max_rate > 1
    link_state: Bytes
    fading: Floats  # eight links' real parts, then their imaginary ones; rows are padded

    # With late reports: the true `links` and `rates` of the last slots, in rings of equal rows.
    true_row: Count
    past_links: Int64s
    past_rates: Bytes
    fails: Bytes  # per server

    dropped: Int32s
    late: Int32s
    admitted: Int32s
    overdue: Int32s  # packets still queued that were already counted as late

    # Room for a scheduler to work in.
    search: Count
    ranked: Count  # not 0 once `scratch` holds this slot's adjusted keys, or values
    tree: Int64s
    taken: Int64s
    offered: Int64s
    upcoming: Int64s
    rank_start: Int32s
    least_rate: Int32s  # per server: slower links are not used by `ranking`
    free: Int64s
    dead: Int64s
    visited: Int64s
    seen: Int64s
    frontier: Int64s
    parent: Int64s
    through: Int64s
    scratch: Int64s
    chances: Int32s  # with late reports: that a rate shown gets through, by (user, rate)
    params: Floats
    memory: Floats

    packets: Int64s


open_state = opener(State)
_QUEUE_FIELDS = ("queue_length", "head", "tail")
_COUNT_FIELDS = ("served", "arrived", "dropped", "late", "admitted", "overdue")
_WORK_FIELDS = (
    "taken",
    "offered",
    "upcoming",
    "rank_start",
    "seen",
    "frontier",
    "parent",
    "through",
)


def new_state(users: int, servers: int, max_rate: int, depth: int, **sizes: Any) -> State:
    """A state with everything that a scheduler needs; `sizes` adds the rest."""
    words = -(-servers // 64)
    leaves = max(8, 1 << (users - 1).bit_length())
    return State(
        users=users,
        servers=servers,
        words_per_user=words,
        max_rate=max_rate,
        depth=depth,
        leaves=leaves,
        front=np.full(leaves, NO_PACKET),
        tree=2 * leaves,
        links=(users + 1) * words,
        rates=(users + 1) * servers if max_rate > 1 else 0,
        # One row more than there are users: the idle action is a queue with no packets or links.
        **dict.fromkeys(_QUEUE_FIELDS + _COUNT_FIELDS + _WORK_FIELDS, users + 1),
        **dict.fromkeys(("action", "sent", "first_sent", "least_rate", "fails"), servers),
        **dict.fromkeys(("free", "dead", "visited"), words),
        **sizes,
    )


def policy_kernel(function: Function) -> Function:
    """Compile a scheduler `(state, action)`, which the slot loop calls by address."""
    dispatcher: Any = callee(function)
    dispatcher.takes_state = True  # a user's kernel gets only a view
    return dispatcher


@inline
def is_on(s: State, user: int, server: int) -> int:
    return (s.links[user * s.words_per_user + (server >> 6)] >> (server & 63)) & 1


@inline
def rate(s: State, user: int, server: int) -> int:
    return s.rates[user * s.servers + server] if s.max_rate > 1 else is_on(s, user, server)


@inline
def packet_key(s: State, user: int, place: int) -> int:
    """The key of a queue's packet, or NO_PACKET.

    Packets deeper than an observation shows count as the last one shown, so that a scheduler
    decides alike in the slot loop and on an observation.
    """
    key = s.packets[s.head[user] + min(place, s.depth - 1)]
    return key if place < s.queue_length[user] else NO_PACKET


@inline
def age(s: State, key: int) -> int:
    return s.slot - (key >> SLOT_SHIFT)


@inline
def backlog(s: State) -> int:
    """The packets in all queues."""
    packets = repeat(0)
    for i in range(0, s.users, WIDTH):
        packets += load(s.queue_length, i)
    return total(packets)
