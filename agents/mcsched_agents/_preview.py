"""What DWM would do with this slot. Both kinds of agent start from that."""

from mcsched_env._kit import (
    ALL_PACKETS,
    NO_PACKET,
    Int64s,
    State,
    age,
    allocate_oldest,
    helper,
    packet_key,
)

NOTHING_LEFT = -1


@helper
def oldest_left_by_dwm(s: State, action: Int64s) -> int:
    """Allocate as DWM, and give the age of the oldest packet that stays, or NOTHING_LEFT.

    On on-off links no allocation leaves a smaller W, and any that serves all older packets
    leaves the same. That is an agent's room for manoeuvre.
    """
    allocate_oldest(s, action, ALL_PACKETS)
    oldest = NO_PACKET
    for i in range(s.users):
        oldest = min(oldest, packet_key(s, i, s.taken[i]))
    return NOTHING_LEFT if oldest == NO_PACKET else age(s, oldest)
