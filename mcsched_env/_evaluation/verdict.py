"""Whether a run is stable, unstable or too short to tell, from its batch means of W.

Queues diverge only if W does, and W also shows a starved user who has few packets.
docs/statistics.md states the method.
"""

import functools
import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from mcsched_env._evaluation.intervals import merged
from mcsched_env._evaluation.lengths import round_up, trace_length, traces
from mcsched_env._scenario.chain import Chain
from mcsched_env._scenario.limits import MAX_SLOTS
from mcsched_env._scenario.region import least_load, surely_overloaded
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array

Verdict = Literal["stable", "unstable", "inconclusive"]

_FEWEST_SLOTS = 1000
_FEWEST_BATCHES = 16
_CORRELATED = 0.45  # 64 independent batches exceed it in one run of 10,000
_FALSE_CLIMBS = 1e-4
_SUSPICIOUS_DELAY = 50
_MEMORIES = 32  # how often a run must outlast the memory of its arrivals and links


class Judgement(NamedTuple):
    verdict: Verdict
    suggested_slots: int | None = None


def judge(scenario: Scenario, batches: Mapping[str, Array], ended: bool = False) -> Judgement:
    """`ended` says that the run reached the end of a trace, so that there is no more to see."""
    sizes = batches["slots"]
    slots, delays = int(sizes.sum()), batches["max_delay"] / sizes
    lap = 0 if ended else max((trace.slots for trace in traces(scenario)), default=0)
    shortest = 0 if ended else max(_FEWEST_SLOTS, _MEMORIES * _memory(scenario))
    excess = _excess_load(scenario, delays)
    climbs = _climbs(delays, slots, scenario.users)
    settled = slots >= shortest and _settled(scenario, delays, slots, ended)
    if excess > 0 and (slots >= lap or climbs):
        return Judgement("unstable")
    if excess == 0 and not (settled or lap):  # at load 1, only a clockwork system is stable
        return Judgement("unstable")
    # A climb within one lap may be the trace's rush hour, unless some packets never move.
    lasting = slots >= shortest and (slots >= 2 * lap or delays[-1] > slots / 2)
    if climbs and lasting and not _meets_a_ceiling(scenario, batches):
        return Judgement("unstable")
    if settled and not climbs and excess <= 0:
        return Judgement("stable")
    # A batch should last ten times as long as W stays correlated. A climb shows its end sooner.
    longer = -10 / math.log(min(max(_correlation(delays, slots), 0.1), 0.1 if climbs else 0.9))
    wanted = round_up(max(longer * slots, shortest, 2 * lap))
    most = 0 if ended else trace_length(scenario) or MAX_SLOTS
    return Judgement("inconclusive", min(wanted, most) if most > slots else None)


def _climbs(levels: Array, slots: int, users: int) -> bool:
    """Whether a series rises in every quarter, and further than any user's random walk would.

    A queue at the edge of stability is such a walk, and a stable one moves less.
    """
    if len(levels) < _FEWEST_BATCHES:
        return False
    steps, rises = np.diff(levels), np.diff(merged(levels, 4) / merged(np.ones(len(levels)), 4))
    # Averaging over a batch hides a third of a walk's variance, and correlates its steps.
    wander = steps.std(ddof=1) * math.sqrt(1.5 * len(steps))
    factor = special.stdtrit(0.9 * len(steps), 1 - _FALSE_CLIMBS / users)
    far = steps.sum() > max(factor * wander, math.sqrt(slots))
    return bool(far and rises.min() > rises.mean() / 3)


def _correlation(levels: Array, slots: int) -> float:
    """Of neighbouring batches. Noise of one slot in each slot keeps rare blips from counting."""
    errors = levels - levels.mean()
    return float(errors[1:] @ errors[:-1] / (errors @ errors + len(levels) ** 2 / slots))


def _settled(scenario: Scenario, delays: Array, slots: int, ended: bool) -> bool:
    """Whether the queues forget their past within a batch."""
    if len(delays) >= _FEWEST_BATCHES and _correlation(delays, slots) < _CORRELATED:
        return True
    # A trace's own slow changes correlate the batches too. Short queues show that it is those.
    batch = slots / len(delays)
    short = (delays[-1] if ended else delays.max()) < math.sqrt(batch)
    return bool(short) and any(trace.slots > batch for trace in traces(scenario))


def _meets_a_ceiling(scenario: Scenario, batches: Mapping[str, Array]) -> bool:
    """Whether deadlines, or buffers that are still filling, would end a climb in a longer run."""
    if scenario.drop_expired and np.max(scenario.deadline or 0) < MAX_SLOTS:
        return True
    if scenario.buffer is None or np.max(scenario.buffer) == MAX_SLOTS or "backlog" not in batches:
        return False
    backlog = batches["backlog"] / batches["slots"]
    quarters = [part.mean() for part in np.array_split(backlog, 4)]
    return bool(quarters[3] > 1.1 * quarters[2] and quarters[2] > 1.1 * quarters[1])


def _excess_load(scenario: Scenario, delays: Array) -> int:
    """1 where the load is known to exceed 1 and packets pile up, 0 where it is 1, and else -1.

    It is the load of the true links, since a policy may guess well behind late reports.
    """
    if scenario.drops_packets or trace_length(scenario) is not None:
        return -1
    if surely_overloaded(scenario):
        return 1
    # The exact load can take seconds, so it is found only for a run that looks overloaded.
    if delays.max() <= _SUSPICIOUS_DELAY:
        return -1
    return int(np.sign(round(least_load(scenario) - 1, 8)))


@functools.lru_cache(maxsize=64)
def _memory(scenario: Scenario) -> float:
    """The slots in which random arrivals and links forget their state."""
    gaps = [1 - float(np.max(getattr(scenario.channel, "correlation", 0))) ** 2]
    for part in (scenario.arrivals, scenario.channel):
        if isinstance(part, Chain):
            roots = np.linalg.eigvals(part.transitions(max(1, part.listed("transition"))))
            # Each chain has the root 1 once, and the nearest other sets its pace.
            gaps += np.sort(abs(1 - roots))[:, 1:2].ravel().tolist()
    return 1 / max(min(gaps), 1 / MAX_SLOTS)
