"""Each user's figures, and how evenly delay is spread among the users."""

import math
from collections.abc import Mapping

import numpy as np

from mcsched_env._evaluation import intervals
from mcsched_env._evaluation.estimate import UNDEFINED, Estimate
from mcsched_env._evaluation.tally import USER_THRESHOLDS
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array


def user_values(
    scenario: Scenario, sums: Mapping[str, Array], stable: bool
) -> dict[str, list[float | None]]:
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


def user_tails(counts: Array) -> list[dict[int, Estimate]]:
    """From served packets by batch, user, and the number of thresholds that their delay passed."""
    served = counts.sum(axis=2)
    above = served[..., None] - np.cumsum(counts[..., :-1], axis=2)
    return [
        dict(zip(USER_THRESHOLDS, tail, strict=True)) for tail in intervals.tails(above, served)
    ]


def fairness(sums: Mapping[str, Array]) -> Estimate:
    """Jain's index of the users' mean delays, 1 / (1 + v²), where v is their relative spread.

    The index is flat at 1, where the delta method would give a point that misses. But v is a
    distance, so it is off by no more than the length of its error, and that is what is bounded.
    """
    served = sums["served"].any(axis=0)
    if not served.any() or (sums["arrived"].any(axis=0) & ~served).any():
        return UNDEFINED
    delays, errors = intervals.residuals(sums["delay"][:, served], sums["served"][:, served])
    if not delays.any():
        return Estimate(1.0, 1 / len(delays), 1.0)
    shares = delays / delays.mean()
    errors = (errors - shares * errors.mean(axis=1, keepdims=True)) / delays.mean()
    error, factor, _ = intervals.spread(errors)
    v, margin = float(shares.std()), math.sqrt(np.mean((error * factor) ** 2))
    value, low, high = (1 / (1 + x * x) for x in (v, v + margin, max(v - margin, 0)))
    return Estimate(value, max(low, min(value, 1 / len(delays))), high)
