"""What a step shows: observations, rewards and info, for all copies, and the way back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsched_env._core.block import Block, Bytes, Floats, Int32s, Int64s, opener
from mcsched_env._core.jit import call, inline, kernel
from mcsched_env._core.lanes import WIDTH, load, repeat, store, store_ages, store_bits, where
from mcsched_env._core.state import (
    LAST_SLOT,
    NO_PACKET,
    POSITION_MASK,
    POSITION_SHIFT,
    SLOT_SHIFT,
    State,
    open_state,
)

OBSERVATION_KEYS = ("hol_delay", "queue_length", "connectivity", "packet_delay", "hol_position")
USER_INFO_KEYS = ("served", "arrived", "dropped", "late")


class Frame(Block):
    hol_delay: Int32s
    queue_length: Int32s
    hol_position: Int32s
    served: Int32s
    arrived: Int32s
    dropped: Int32s
    late: Int32s
    connectivity: Int32s
    packet_delay: Int32s
    wasted: Int64s
    max_delay: Int64s
    reward: Floats
    truncated: Bytes

    def by_user(self) -> NDArray[np.int32]:
        """The first seven fields, which are equally long and evenly spaced, as one table."""
        (dtype, first), (_, second) = self.place("hol_delay"), self.place("queue_length")
        shape = (7, len(self.hol_delay))
        return np.ndarray(shape, dtype, self.words, first, (second - first, dtype.itemsize))

    @staticmethod
    def _padded(size: int) -> int:
        return size + 15  # rows are written 16 elements at a time


open_frame = opener(Frame)


def frame_shapes(users: int, servers: int, depth: int) -> dict[str, tuple[int, ...]]:
    """The shape of each field, for one copy."""
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(OBSERVATION_KEYS + USER_INFO_KEYS, (users,))
    shapes |= {"connectivity": (users, servers), "packet_delay": (users, depth)}
    return shapes | dict.fromkeys(("wasted", "max_delay", "reward", "truncated"), ())


@inline
def show(s: State, f: Frame, copy: int) -> None:
    """Write one copy's part. Stores run over into the next part, so copies must go in order."""
    users, servers, depth, slot = s.users, s.servers, s.depth, s.slot
    first = copy * users
    for i in range(0, users, WIDTH):
        length, front = load(s.queue_length, i), load(s.front, i)
        store(f.queue_length, first + i, length)
        store(f.hol_delay, first + i, where(length, slot - (front >> SLOT_SHIFT), 0))
        position = (front >> POSITION_SHIFT) & POSITION_MASK
        store(f.hol_position, first + i, where(length, position, 0))
        store(f.served, first + i, load(s.served, i))
        store(f.arrived, first + i, load(s.arrived, i))
        store(f.dropped, first + i, load(s.dropped, i) if s.loses_packets else repeat(0))
        store(f.late, first + i, load(s.late, i) if s.loses_packets else repeat(0))
    if s.max_rate > 1:
        for at in range(0, users * servers, WIDTH):
            store(f.connectivity, first * servers + at, load(s.rates, at))
    else:
        _show_links(s, f, first * servers)
    for i in range(users):
        row, head, count = (first + i) * depth, s.head[i], s.queue_length[i]
        k = 0
        while True:
            keys, more = load(s.packets, head + k), load(s.packets, head + k + WIDTH)
            store_ages(f.packet_delay, row + k, keys, more, slot, count - k)
            k += 2 * WIDTH
            if k >= depth:
                break
    f.wasted[copy], f.max_delay[copy] = s.wasted, s.max_delay


@inline
def _show_links(s: State, f: Frame, start: int) -> None:
    if s.servers <= 16:
        for i in range(s.users):
            store_bits(f.connectivity, start + i * s.servers, s.links[i])
        return
    for i in range(s.users):
        for j in range(0, s.servers, 16):
            bits = s.links[i * s.words_per_user + (j >> 6)] >> (j & 63)
            store_bits(f.connectivity, start + i * s.servers + j, bits)


@kernel
def decide(
    policy: int,
    state: int,
    hol_delay: NDArray[np.int32],
    queue_length: NDArray[np.int32],
    connectivity: NDArray[np.int32],
    packet_delay: NDArray[np.int32],
    hol_position: NDArray[np.int32],
) -> bool:
    """Rebuild a state from an observation and run a scheduler on it; False if it cannot be one."""
    s = open_state(state)
    users, servers, depth = s.users, s.servers, s.depth
    if not (len(hol_delay) == len(queue_length) == len(hol_position) == users):
        return False
    if connectivity.shape != (users, servers) or packet_delay.shape != (users, depth):
        return False
    s.slot, s.max_delay = LAST_SLOT, 0
    valid: Any = True
    for i in range(users):
        valid &= _read_links(s, i, connectivity)
        s.head[i], s.queue_length[i] = i * depth, queue_length[i]
        position = np.int64(hol_position[i])
        valid &= queue_length[i] >= 0 and 0 <= position <= POSITION_MASK - depth
        for k in range(min(queue_length[i], depth)):
            delay = np.int64(packet_delay[i, k])
            if k > 0:
                position = position + 1 if delay == packet_delay[i, k - 1] else np.int64(0)
                valid &= delay <= packet_delay[i, k - 1]
            valid &= 0 <= delay <= LAST_SLOT
            key = (LAST_SLOT - delay) << SLOT_SHIFT | position << POSITION_SHIFT | i
            s.packets[i * depth + k] = key
        s.front[i] = NO_PACKET
        if queue_length[i] > 0:
            valid &= hol_delay[i] == packet_delay[i, 0]
            s.front[i] = s.packets[i * depth]
            s.max_delay = max(s.max_delay, hol_delay[i])
    if valid:
        run_policy(policy, s)
    return valid


@inline
def _read_links(s: State, user: int, connectivity: Any) -> bool:
    valid = True
    for w in range(s.words_per_user):
        bits = 0
        for j in range(w << 6, min(s.servers, (w + 1) << 6)):
            rate = connectivity[user, j]
            valid &= (rate >= 0) & (rate <= s.max_rate)
            bits |= int(rate > 0) << (j & 63)
        s.links[user * s.words_per_user + w] = bits
    if s.max_rate > 1:
        for j in range(s.servers):
            s.rates[user * s.servers + j] = connectivity[user, j]
    return valid


@inline
def run_policy(policy: int, s: State) -> None:
    """Let a scheduler fill in `action`, in which every server starts idle."""
    for j in range(0, s.servers, WIDTH):
        store(s.action, j, s.users)
    call(policy, s, s.action)
