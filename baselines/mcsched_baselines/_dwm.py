"""Delay Weighted Matching, and the paper's two policies built on it."""

from mcsched_baselines._mws import allocate_by_hol_delay
from mcsched_env._kit import (
    ALL_PACKETS,
    Int64s,
    State,
    allocate_oldest,
    backlog,
    inline,
    policy_kernel,
    rate,
)


@policy_kernel
def dwm(s: State, action: Int64s) -> None:
    """DWM: the matching of packets to servers with the largest summed weight ŵ."""
    allocate_oldest(s, action, ALL_PACKETS)


@policy_kernel
def dwm_n(s: State, action: Int64s) -> None:
    """DWM-n: the same among the n oldest packets, where n is the most that a slot can serve."""
    allocate_oldest(s, action, s.depth)


@policy_kernel
def hybrid(s: State, action: Int64s) -> None:
    """DWM-n-MWS: DWM-n, then D-MWS on the servers and packets that remain."""
    if s.max_rate > 1:
        _keep_to_fastest_links(s)
    used = allocate_oldest(s, action, s.depth)
    if used < min(s.servers, backlog(s)):
        allocate_by_hol_delay(s, action, s.servers - used)


@inline
def _keep_to_fastest_links(s: State) -> None:
    """Stage 1 may use a link only if no queue with packets has a faster one to that server.

    On on-off links that is every ON link. Otherwise old packets would hold servers on slow
    links, and Hybrid would lose the throughput that its second stage is there to give.
    """
    for j in range(s.servers):
        s.least_rate[j] = 0
        for i in range(s.users):
            s.least_rate[j] = max(s.least_rate[j], rate(s, i, j) * (s.queue_length[i] > 0))
