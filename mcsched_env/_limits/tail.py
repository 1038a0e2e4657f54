"""`tail_probability`: P(W > b) in the steady state, far below what a plain run can see."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsched_env._evaluation.estimate import UNDEFINED, Estimate
from mcsched_env._evaluation.evaluate import evaluate
from mcsched_env._evaluation.lengths import traces
from mcsched_env._evaluation.run import cores, is_compiled
from mcsched_env._evaluation.tally import MAX_THRESHOLD
from mcsched_env._limits.guide import Moves, cell_count, new_guide
from mcsched_env._limits.outage import outage_floor
from mcsched_env._limits.repeat import Repeat
from mcsched_env._limits.rounds import Reading, Rounds
from mcsched_env._limits.splitting import Guide
from mcsched_env._policy.base import Observation, check_fit, policy_name
from mcsched_env._scenario.make import ScenarioSource, make_scenario
from mcsched_env._scenario.region import load
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Printable, TextTable, positive, whole

_REPEATS = 16
_WARMUP = 1000
_STABILITY_SLOTS = 20_000
_STALLED = 1000  # slots, in which a run that has stopped climbing is given up at the earliest
_STRIDE_SECONDS = 0.2
_ZERO = Estimate(0.0, 0.0, 0.0)


@dataclass(frozen=True, repr=False)
class TailCurve(Printable):
    """P(W > b), indexed by b. Where an estimate is not defined, `note` says why."""

    policy: str
    violation: list[Estimate]
    slots: int  # played by all copies together
    note: str | None = None

    def _parts(self) -> list[TextTable | str]:
        rows = [[str(b), str(p)] for b, p in enumerate(self.violation) if not math.isnan(p.value)]
        table = TextTable(["b", f"P(W > b) under {self.policy}"], rows)
        return [*[table] * bool(rows), *[f"Note: {self.note}."] * (self.note is not None)]


def tail_probability(
    policy: Callable[[Observation], Any],
    scenario: ScenarioSource,
    b: int,
    precision: float = 0.2,
    seed: int = 0,
    *,
    max_seconds: float = 600,
    progress: Callable[[float], None] | None = None,
) -> Estimate:
    """P(W > b), with a 95% interval within the share `precision` of the estimate.

    Where it cannot be found, a ValueError says why. See `tail_curve`.
    """
    curve = tail_curve(
        policy, scenario, b, precision, seed, max_seconds=max_seconds, progress=progress
    )
    if math.isnan(curve.violation[-1].value):
        raise ValueError(f"no estimate for {curve.policy}: {curve.note}")
    return curve.violation[-1]


def tail_curve(
    policy: Callable[[Observation], Any],
    scenario: ScenarioSource,
    b: int,
    precision: float = 0.2,
    seed: int = 0,
    *,
    max_seconds: float = 600,
    progress: Callable[[float], None] | None = None,
) -> TailCurve:
    """P(W > 0) to P(W > b) from one run, which clones the copies that near a long delay.

    It plays until each interval is within the share `precision` of its estimate, or gives up by
    `max_seconds`. `progress` is called a few times a second with a guess of the share done.
    """
    scenario, b = make_scenario(scenario), whole("b", b, 0, MAX_THRESHOLD)
    precision, seed = positive("precision", precision, 0.5), whole("seed", seed, 0)
    clock = _Clock(positive("max_seconds", max_seconds), progress)
    check_fit(policy, scenario)
    if traces(scenario):
        raise ValueError(
            "a trace is one fixed path, with no rarer ones to find; `evaluate` gives its P(W > b). "
            "For rare delays, describe the arrivals and links by a random model"
        )
    # No packet that is dropped at its deadline gets older than that.
    sought = min(b, int(np.max(scenario.deadline or 0)) - 1) if scenario.drop_expired else b
    if sought < 0 or not scenario.arrival_rates.any():
        return TailCurve(policy_name(policy), [_ZERO] * (b + 1), 0)
    with ThreadPoolExecutor(cores()) as pool:
        search = _Search(policy, scenario, sought, pool.map if is_compiled(policy) else map, clock)
        try:
            note = search.run(precision, seed)
        except TimeoutError:
            note = (
                f"{max_seconds:g} seconds were too few; allow more, or ask for a smaller b or a "
                "looser precision"
            )
        except MemoryError:
            note = "the copies' queues outgrew their memory; lower b or the load"
    violation = [p if p.margin <= precision * p.value else UNDEFINED for p in search.violation]
    for level, floor in enumerate(outage_floor(scenario, sought).tolist()):
        if violation[level].high * (1 + precision) < floor:
            violation[level] = UNDEFINED
            note = "a queue can lose all its links at once, which is too sudden for splitting"
    clock.show(1.0)
    return TailCurve(policy_name(policy), violation + [_ZERO] * (b - sought), search.slots, note)


class _Clock:
    def __init__(self, limit: float, progress: Callable[[float], None] | None) -> None:
        self._limit, self._progress = limit, progress
        self._started, self._done = time.monotonic(), 0.0

    @property
    def used(self) -> float:
        """The share of the time that was allowed."""
        return (time.monotonic() - self._started) / self._limit

    def show(self, done: float) -> None:
        self._done = min(1.0, max(self._done, done, self.used))
        if self._progress is not None:
            self._progress(self._done)

    def tick(self, done: float = 0.0) -> None:
        self.show(min(done, 0.99))
        if self.used > 1:
            raise TimeoutError


class _Search:
    """Its random numbers depend on neither the clock nor the number of cores."""

    def __init__(self, policy: Any, scenario: Scenario, b: int, each: Any, clock: _Clock) -> None:
        self._policy, self._scenario, self._b = policy, scenario, b
        self._each, self._clock = each, clock
        self.violation = [UNDEFINED] * (b + 1)
        self.slots = 0

    def run(self, precision: float, seed: int) -> str | None:
        """Gives the reason if it stops short."""
        policy, scenario, cells = self._policy, self._scenario, cell_count(self._b)
        if not scenario.drops_packets and load(scenario) > 1 + 1e-9:
            return f"the load is {load(scenario):.3g}, so there is no steady state"
        self._repeats = [Repeat(policy, scenario, seed, k, cells) for k in range(_REPEATS)]
        self._populations = [repeat.population for repeat in self._repeats]
        tick = self._clock.tick
        if not evaluate(policy, scenario, _STABILITY_SLOTS, seed, progress=lambda _: tick()).stable:
            return "the policy is unstable here, so there is no steady state"
        guide = self._warm_up()
        rounds, moves, highest, rose_at = Rounds(self._b), Moves(cells), 0, 0
        needed = math.inf
        while True:
            length = rounds.next_length
            self._play(length, guide, rounds.slots / needed, length / needed)
            rounds.add(self._populations, length)
            moves.add(self._populations)
            reading = rounds.read()
            self.violation = reading.violation
            if reading.reached > highest:
                highest, rose_at = reading.reached, rounds.slots
            if reading.reached <= self._b:
                if rounds.slots > max(_STALLED, 4 * rose_at, reading.enough):
                    return (
                        f"no copy gets past W = {highest}: a longer delay is impossible, or takes "
                        "one sudden event that is too rare for splitting"
                    )
                continue
            needed = _slots_needed(reading, rounds.slots, precision)
            if needed <= rounds.slots:
                return None
            if self._clock.used > 0.1 and self._clock.used * needed > 8 * rounds.slots:
                raise TimeoutError
            moves.teach(guide, reading.rarest, reading.climb)

    def _warm_up(self) -> Guide:
        """Play each repeat as a plain run, whose second half sets the scale of the cells."""
        plain, half = new_guide(self._scenario, self._b), _WARMUP // 2
        for _ in range(2):
            for population in self._populations:
                population.seen[:] = population.work[:] = 0
            self._play(half, plain)
        mean, square = np.mean([p.work for p in self._populations], axis=0) / half
        below = np.cumsum(np.sum([p.seen for p in self._populations], axis=0))
        calm = int(np.searchsorted(below, below[-1] / 4))
        for repeat, population in zip(self._repeats, self._populations, strict=True):
            population.wanted = repeat.size
            population.seen[:] = population.climbed[:] = 0
            population.move_weight[:] = population.climb[:] = 0
        return new_guide(self._scenario, self._b, calm, mean, math.sqrt(max(0, square - mean**2)))

    def _play(self, slots: int, guide: Guide, done: float = 0.0, worth: float = 0.0) -> None:
        """In strides short enough to interrupt. `done` and `worth` are shares of the whole run."""
        played, stride = 0, 1
        while played < slots:
            count, started = min(stride, slots - played), time.monotonic()
            for _ in self._each(Repeat.play, self._repeats, [count] * _REPEATS, [guide] * _REPEATS):
                self._clock.tick(done + worth * played / slots)
            played += count
            self.slots += count * sum(population.wanted for population in self._populations)
            stride *= 2 if time.monotonic() - started < _STRIDE_SECONDS else 1


def _slots_needed(reading: Reading, slots: int, precision: float) -> float:
    margins = [p.margin / p.value for p in reading.violation if not math.isnan(p.value)]
    if len(margins) < len(reading.violation):
        return max(reading.enough, slots + 1)
    return slots * (max(margins) / precision) ** 2
