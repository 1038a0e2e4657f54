"""Run a compiled scheduler for many slots, and count what `evaluate` reports."""

from mcsched_env._core.block import Block, Count, Int64s, opener
from mcsched_env._core.deciding import run_policy
from mcsched_env._core.frame import open_frame, show
from mcsched_env._core.jit import inline, kernel, long_kernel
from mcsched_env._core.lanes import WIDTH, load, store
from mcsched_env._core.model import open_model
from mcsched_env._core.slot import advance, serve, start_episode, trace_ended
from mcsched_env._core.state import SLOT_SHIFT, State, age, backlog, open_state

# Why `run_slots` came back.
DONE, BAD_ACTION, CROWDED, OVER_LIMIT, TRACE_ENDED = range(5)


class Tally(Block):
    """Sums since the start of a run. The last bin of a histogram holds all that is larger."""

    slots: Count
    max_delay: Count
    wasted: Count
    backlog: Count
    queued: Count  # now, not summed
    max_delay_counts: Int64s
    delay_counts: Int64s
    # Per user.
    delay: Int64s
    served: Int64s
    arrived: Int64s
    dropped: Int64s
    late: Int64s


open_tally = opener(Tally)


@kernel
def start_run(model: int, state: int) -> None:
    start_episode(open_model(model), open_state(state))


@kernel
def show_run(state: int, frame: int) -> None:
    show(open_state(state), open_frame(frame), 0)


@long_kernel
def run_slots(model: int, state: int, tally: int, policy: int, slots: int, limit: int) -> int:
    """With `policy` 0, the action is the one already in the state."""
    m, s, t = open_model(model), open_state(state), open_tally(tally)
    for _ in range(slots):
        if policy:
            run_policy(policy, s)
        if not serve(s):
            return BAD_ACTION
        _count_service(s, t)
        advance(m, s)
        _count_arrivals(s, t)
        if trace_ended(m, s):
            return TRACE_ENDED
        if t.queued > limit:
            return OVER_LIMIT
        if s.crowded:
            return CROWDED
    return DONE


@inline
def _count_service(s: State, t: Tally) -> None:
    t.slots += 1
    t.max_delay += s.max_delay
    t.wasted += s.wasted
    t.max_delay_counts[min(s.max_delay, len(t.max_delay_counts) - 1)] += 1
    delay_by_user, counts, now = t.delay, t.delay_counts, s.slot
    last, sent, first_sent, packets = len(counts) - 1, s.sent, s.first_sent, s.packets
    for j in range(s.servers):
        # A server's first packet is counted without asking whether there is one: it then counts 0.
        some = (sent[j] + 255) >> 8  # 1 for 1 to 255 packets; a comparison compiles worse
        delay = (now - (packets[first_sent[j]] >> SLOT_SHIFT)) * some
        delay_by_user[s.action[j]] += delay
        counts[min(delay, last)] += some
    if s.max_rate > 1:
        for j in range(s.servers):
            for k in range(1, s.sent[j]):
                delay = age(s, s.packets[s.first_sent[j] + k])
                delay_by_user[s.action[j]] += delay
                counts[min(delay, last)] += 1


@inline
def _count_arrivals(s: State, t: Tally) -> None:
    for i in range(0, s.users, WIDTH):
        store(t.served, i, load(t.served, i) + load(s.served, i))
        store(t.arrived, i, load(t.arrived, i) + load(s.arrived, i))
        if s.loses_packets:
            store(t.dropped, i, load(t.dropped, i) + load(s.dropped, i))
            store(t.late, i, load(t.late, i) + load(s.late, i))
    t.queued = backlog(s)
    t.backlog += t.queued
