"""Run a compiled scheduler for many slots, and count what `evaluate` reports."""

from mcsched_env._core.block import Block, Count, Int64s, opener
from mcsched_env._core.frame import open_frame, run_policy, show
from mcsched_env._core.jit import inline, kernel, long_kernel
from mcsched_env._core.lanes import WIDTH, load, repeat, store, total
from mcsched_env._core.model import open_model
from mcsched_env._core.slot import advance, serve, start_episode, trace_ended
from mcsched_env._core.state import State, age, open_state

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
        bad = False
        for j in range(s.servers):
            bad |= (s.action[j] < 0) | (s.action[j] > s.users)
        if bad:
            return BAD_ACTION
        serve(s)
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
    last = len(t.delay_counts) - 1
    for j in range(s.servers):
        user, first, count = s.action[j], s.first_sent[j], s.sent[j]
        # The first packet is counted without asking whether there is one: it then counts 0.
        some = min(count, 1)
        delay = age(s, s.packets[first]) * some
        t.delay[user] += delay
        t.delay_counts[min(delay, last)] += some
        for k in range(1, count):
            delay = age(s, s.packets[first + k])
            t.delay[user] += delay
            t.delay_counts[min(delay, last)] += 1


@inline
def _count_arrivals(s: State, t: Tally) -> None:
    queued = repeat(0)
    for i in range(0, s.users, WIDTH):
        queued += load(s.queue_length, i)
        store(t.served, i, load(t.served, i) + load(s.served, i))
        store(t.arrived, i, load(t.arrived, i) + load(s.arrived, i))
        if s.loses_packets:
            store(t.dropped, i, load(t.dropped, i) + load(s.dropped, i))
            store(t.late, i, load(t.late, i) + load(s.late, i))
    t.queued = total(queued)
    t.backlog += t.queued
