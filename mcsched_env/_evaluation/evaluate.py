"""`evaluate`: run a policy, and turn its sums into figures."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcsched_env._evaluation import intervals, run_kernel
from mcsched_env._evaluation.estimate import INFINITE, UNDEFINED, Estimate
from mcsched_env._evaluation.intervals import BATCHES
from mcsched_env._evaluation.result import RATIOS, Result
from mcsched_env._evaluation.run import Run
from mcsched_env._evaluation.tally import MAX_PERCENTILE_DELAY, MAX_THRESHOLD
from mcsched_env._policy.base import Observation, policy_name
from mcsched_env._scenario.limits import MAX_SLOTS
from mcsched_env._scenario.make import ScenarioSource, make_scenario
from mcsched_env._scenario.region import load, surely_overloaded
from mcsched_env._scenario.scenario import Scenario, fingerprint
from mcsched_env._scenario.trace import Trace
from mcsched_env._support import Array, whole

_PERCENTILES = {"50": 0.5, "90": 0.9, "95": 0.95, "99": 0.99, "99.9": 0.999}
_SUSPICIOUS_DELAY = 50
_STOPS = {run_kernel.OVER_LIMIT: "backlog-limit", run_kernel.TRACE_ENDED: "trace-end"}


def evaluate(
    policy: Callable[[Observation], Any],
    scenario: ScenarioSource,
    slots: float = 1_000_000,
    seed: int = 0,
    *,
    warmup: int | None = None,
    backlog_limit: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Run a policy on the sample path that `env.reset(seed=seed)` starts, and measure it.

    `warmup` slots are played first and discarded: by default 1% of `slots` and at least 1,000,
    or none on a trace that does not loop. A run stops, as unstable, once more packets are queued
    than `backlog_limit`: by default a million, or 4,000 a user if that is more. `progress` is
    called every few hundredths of a second with the share that is done.
    """
    scenario = make_scenario(scenario)
    slots, warmup = run_length(scenario, slots, warmup)
    seed = whole("seed", seed, 0)
    if backlog_limit is None:
        backlog_limit = max(1_000_000, 4000 * scenario.users)
    run = Run(policy, scenario, seed, whole("backlog_limit", backlog_limit, 1, 50_000_000))
    run.horizon = warmup + slots

    def report(done: int) -> None:
        if progress is not None:
            progress(done / (warmup + slots))

    run.play(warmup, report)
    marks, early_delays = [run.sums()], run.tally.delay_counts.copy()
    for size in np.diff(np.linspace(0, slots, min(BATCHES, slots) + 1).astype(int)).tolist():
        if run.status == run_kernel.DONE:
            run.play(size, report)
            marks.append(run.sums())
    if len(marks) == 1:  # it stopped during the warm-up, so that is all there is to report
        marks.insert(0, {key: 0 * value for key, value in marks[0].items()})
    report(warmup + slots)
    sums = {key: np.diff([mark[key] for mark in marks], axis=0) for key in marks[0]}
    packets = {key: int(marks[-1][key].sum()) for key in ("arrived", "served", "dropped", "queued")}
    batches = {
        key: sums[key].reshape(len(sums[key]), -1).sum(axis=1)
        for pair in RATIOS.values()
        for key in pair
    }
    stable = run.status != run_kernel.OVER_LIMIT and not _diverges(scenario, batches)
    return Result(
        policy=policy_name(policy),
        stable=stable,
        stopped=_STOPS.get(run.status),
        seed=seed,
        slots=int(batches["slots"].sum()),
        warmup=warmup,
        path=fingerprint(scenario)[:16],
        **_estimates(scenario, batches, stable),
        violation=_violation(sums["max_delay_counts"], stable),
        delay_percentiles=_percentiles(run.tally.delay_counts - early_delays, stable),
        per_user=_per_user(scenario, sums, stable),
        packets=packets,
        batches={key: values.tolist() for key, values in batches.items()},
    )


def run_length(scenario: Scenario, slots: float, warmup: int | None) -> tuple[int, int]:
    """The slots to measure and those of the warm-up, within any trace that ends."""
    count, length = whole("slots", slots, 1, MAX_SLOTS), _trace_length(scenario)
    if length is None:
        return count, whole(
            "warmup", max(1000, count // 100) if warmup is None else warmup, 0, MAX_SLOTS
        )
    warmup = whole("warmup", 0 if warmup is None else warmup, 0, length - 1)
    return min(count, length - warmup), warmup


def _traces(scenario: Scenario) -> list[Trace]:
    return [part for part in (scenario.arrivals, scenario.channel) if isinstance(part, Trace)]


def _trace_length(scenario: Scenario) -> int | None:
    """The most slots there can be, if a trace ends the run."""
    ending = [trace for trace in _traces(scenario) if trace.end != "loop"]
    return min((t.slots - (0 if t.start == "random" else t.start) for t in ending), default=None)


def _diverges(scenario: Scenario, batches: dict[str, Array]) -> bool:
    if scenario.drop_expired:
        return False
    slots, delays = batches["slots"].sum(), batches["max_delay"] / batches["slots"]
    piles_up = _trace_length(scenario) is None and scenario.buffer is None
    if piles_up and surely_overloaded(scenario):
        return True
    # The exact load can take seconds, so it is found only for a run that looks overloaded.
    if piles_up and delays.max() > _SUSPICIOUS_DELAY and load(scenario) > 1 + 1e-9:
        return True
    if any(trace.slots > slots / 4 for trace in _traces(scenario)):
        # Measured traffic may simply rise. Only delays that keep pace with the clock diverge.
        return intervals.keeps_growing(delays) and bool(delays[-1] > slots / 50)
    # W catches a starved user whose few packets hardly show in the backlog.
    backlog_grows = intervals.keeps_growing(batches["backlog"] / batches["slots"])
    return intervals.keeps_growing(delays) or (backlog_grows and scenario.buffer is None)


def _estimates(scenario: Scenario, batches: dict[str, Array], stable: bool) -> dict[str, Any]:
    estimates = {}
    for name, (top, bottom) in RATIOS.items():
        if (name == "late_share" and (scenario.deadline is None or not stable)) or (
            name == "drop_share" and not scenario.drops_packets
        ):
            estimates[name] = UNDEFINED
        elif name.startswith("mean") and not stable:
            estimates[name] = INFINITE
        else:
            method = intervals.share if name.endswith("share") else intervals.mean
            estimates[name] = method(batches[top], batches[bottom])
    return estimates


def _violation(counts: Array, stable: bool) -> list[Estimate]:
    if not stable:
        return [UNDEFINED] * 30
    slots = counts.sum(axis=1)
    largest = int(np.flatnonzero(counts.any(axis=0))[-1])
    above = slots[:, None] - np.cumsum(counts, axis=1)
    return intervals.tail(above[:, : min(max(29, largest), MAX_THRESHOLD) + 1], slots)


def _percentiles(counts: Array, stable: bool) -> dict[str, int | None]:
    if not stable or not counts.any():
        return dict.fromkeys(_PERCENTILES)
    below = np.cumsum(counts) / counts.sum()
    delays = {name: int(np.searchsorted(below, level)) for name, level in _PERCENTILES.items()}
    return {name: d if d <= MAX_PERCENTILE_DELAY else None for name, d in delays.items()}


def _per_user(scenario: Scenario, sums: dict[str, Array], stable: bool) -> dict[str, Any]:
    def ratio(top: str, bottom: str, defined: bool = True) -> list[float | None]:
        pairs = zip(
            *np.broadcast_arrays(sums[top].sum(axis=0), sums[bottom].sum(axis=0)), strict=True
        )
        return [float(a / b) if b and defined else None for a, b in pairs]

    return {
        "arrival_rate": ratio("arrived", "slots"),
        "throughput": ratio("served", "slots"),
        "mean_delay": ratio("delay", "served", stable),
        "late_share": ratio("late", "arrived", stable and scenario.deadline is not None),
        "drop_share": ratio("dropped", "arrived", scenario.drops_packets),
    }
