"""The pooled system: every link always at the top rate, and first come, first served.

No policy has a smaller W on any sample path. With c packets served a slot, its backlog after
service is R(t) = max(0, R(t − 1) + A(t) − c), and P(W > b) = P(R > b c).
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from mcsched_env._checks import whole
from mcsched_env._core.stepping import decode_priority
from mcsched_env._evaluation.evaluate import evaluate, run_length
from mcsched_env._evaluation.intervals import INFINITE, Estimate
from mcsched_env._evaluation.run import MAX_THRESHOLD
from mcsched_env._policy import CompiledPolicy
from mcsched_env._scenario.channels import OnOffChannel
from mcsched_env._scenario.fields import Array
from mcsched_env._scenario.limits import MAX_DEPTH
from mcsched_env._scenario.make import ScenarioSource, make_scenario
from mcsched_env._scenario.scenario import Scenario
from mcsched_env.theory._total_arrivals import TotalArrivals, total_arrivals

_SMALLEST = 1e-30  # probabilities below this are lower bounds, and no longer accurate
_MOST_WORK = 1.5e11


@dataclass(frozen=True)
class PooledSystem:
    """Lower bounds for every policy. Where they are `exact`, each interval is a point."""

    exact: bool
    mean_max_delay: Estimate
    violation: list[Estimate] = field(repr=False)  # P(W > b), indexed by b


def pooled_bound(
    scenario: ScenarioSource, b: int, *, slots: int = 1_000_000, seed: int = 0
) -> float:
    """A lower bound on P(W > b) for any policy. `pooled_system` tells whether it is exact."""
    b = whole("b", b, 0, MAX_THRESHOLD)
    return pooled_system(scenario, b, slots=slots, seed=seed).violation[b].value


def pooled_system(
    scenario: ScenarioSource, largest_b: int = 29, *, slots: int = 1_000_000, seed: int = 0
) -> PooledSystem:
    """The pooled system's mean W, and its P(W > b) for b = 0 to `largest_b`.

    They are exact where the arrivals form a Markov chain of moderate size. Otherwise the system
    is simulated on the arrivals that `evaluate` gives any policy for these `slots` and `seed`.
    """
    scenario, largest_b = make_scenario(scenario), whole("largest_b", largest_b, 0, MAX_THRESHOLD)
    if scenario.drops_packets:
        raise ValueError("the pooled bound does not apply: a policy that drops packets can beat it")
    tail = _exact_tail(scenario, largest_b)
    if tail is None:
        return _simulated(scenario, largest_b, slots, seed)
    mean = INFINITE if tail[-1] == 1 else Estimate(*[float(tail.sum())] * 3)
    return PooledSystem(True, mean, [Estimate(p, p, p) for p in tail[: largest_b + 1].tolist()])


def _simulated(scenario: Scenario, largest_b: int, slots: int, seed: int) -> PooledSystem:
    capacity = scenario.servers * scenario.max_rate
    if capacity > MAX_DEPTH:
        raise ValueError(
            f"the pooled system is simulated only up to servers × rate = {MAX_DEPTH:,}"
        )
    pooled = scenario.model_copy(update={"servers": capacity, "channel": OnOffChannel(q=1)})
    oldest_first = CompiledPolicy(decode_priority, pooled, params=np.zeros(pooled.users))
    slots, warmup = run_length(scenario, slots, None)
    result = evaluate(oldest_first, pooled, slots, seed, warmup=warmup)
    violation = result.violation + result.violation[-1:] * largest_b
    return PooledSystem(False, result.mean_max_delay, violation[: largest_b + 1])


@functools.lru_cache(maxsize=64)
def _exact_tail(scenario: Scenario, largest_b: int) -> Array | None:
    """P(W > b), on to where the rest adds nothing to the mean; None if out of reach."""
    arrivals, capacity = total_arrivals(scenario), scenario.servers * scenario.max_rate
    if arrivals is None:
        return None
    most = arrivals.packets[arrivals.law > 0].max() + np.flatnonzero(arrivals.extra)[-1]
    if most <= capacity:
        return np.zeros(largest_b + 1)
    if scenario.arrival_rates.sum() >= capacity * (1 - 1e-12):
        return np.ones(largest_b + 1)
    decay, mixing = _rates(arrivals, capacity)
    # Past the levels wanted, keep as many as make the cut-off matter to one part in 10⁹.
    levels = min(largest_b * capacity, -math.log(_SMALLEST) / decay) + 21 / decay + most
    phases = len(arrivals.law)
    cost = levels * (phases * (phases + 60) + 4 * phases * len(arrivals.extra)) + 1e5 * (
        phases + 10
    )
    if mixing == 0 or cost * 15 / mixing > _MOST_WORK:
        return None
    tail = _iterate(arrivals, capacity, int(levels), mixing, int(2 * _MOST_WORK / cost))
    return None if tail is None else np.pad(tail, (0, max(0, largest_b + 1 - len(tail))))


def _rates(arrivals: TotalArrivals, capacity: int) -> tuple[float, float]:
    """Lower estimates of how fast P(R > r) falls with r, and R forgets its start with time."""
    counts = np.flatnonzero(arrivals.extra)

    def growth(theta: float) -> float:
        """The long-run log E exp(θ (A − c)) a slot."""
        weights = np.exp(theta * (arrivals.packets - arrivals.packets.max()))
        root = np.abs(np.linalg.eigvals(arrivals.moves * weights)).max()
        extra = special.logsumexp(theta * counts + np.log(arrivals.extra[counts]))
        return math.log(max(root, 1e-300)) + extra + theta * (arrivals.packets.max() - capacity)

    theta, least = 1e-5, 0.0
    while theta < 8 and (value := growth(2 * theta)) < 0:
        theta, least = 2 * theta, min(least, value)
    return theta, min(-least, 0.5)


def _iterate(
    arrivals: TotalArrivals, capacity: int, levels: int, mixing: float, most_slots: int
) -> Array | None:
    """Push the law of (phase, R) forward from R = 0 until its tail settles.

    Only sums and products of probabilities occur, so the smallest keep their relative accuracy.
    """
    law = np.zeros((len(arrivals.law), levels))
    law[:, 0] = arrivals.law
    previous = np.zeros(1)
    for slot in range(1, most_slots):
        for phase, before in enumerate(arrivals.moves.T @ law):
            after, shift = np.convolve(before, arrivals.extra), arrivals.packets[phase] - capacity
            if shift > 0:
                after = np.concatenate([np.zeros(shift), after])
            elif shift < 0:
                after = np.concatenate([[after[: 1 - shift].sum()], after[1 - shift :]])
            kept = min(len(after), levels)
            law[phase, :kept], law[phase, kept:] = after[:kept], 0
            law[phase, -1] += after[levels:].sum()
        law[law < 1e-200] = 0  # subnormal numbers are slow
        if slot % 16 == 0:
            above = np.cumsum(law.sum(axis=0)[::-1])[::-1]
            tail = above[1::capacity] / above[0]
            if (np.abs(tail - previous) <= 1e-7 * mixing * np.maximum(tail, _SMALLEST)).all():
                return tail
            previous = tail
    return None
