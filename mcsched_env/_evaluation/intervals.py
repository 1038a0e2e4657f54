"""95% intervals from the sums of consecutive batches of slots.

Neighbouring slots are strongly correlated, but long batches are nearly independent. Every
figure is a ratio of two sums, such as delay over packets, with the delta method's variance.
"""

import math

import numpy as np
from scipy import special

from mcsched_env._evaluation.estimate import UNDEFINED, Estimate
from mcsched_env._support import Array

BATCHES = 64
_FEWEST = 8
_WELL_SEEN = 8  # batches


def residuals(top: Array, bottom: Array) -> tuple[float, Array]:
    """The ratio of the sums, and each batch's share of its error."""
    value = float(top.sum() / bottom.sum())
    return value, (top - value * bottom) / bottom.sum()


def _merged(values: Array, groups: int) -> Array:
    return np.add.reduceat(values, np.arange(groups) * len(values) // groups)


def _spread(errors: Array) -> tuple[float, float]:
    """The standard error, and Student's factor for it.

    Batches are merged in pairs until neighbours are no longer clearly correlated, and then once
    more, since the test misses a correlation that is small but still narrows the interval.
    """
    while len(errors) >= 2 * _FEWEST:
        correlated = errors[1:] @ errors[:-1] > 1.3 * (errors @ errors) / math.sqrt(len(errors))
        errors = _merged(errors, len(errors) // 2)
        if not correlated:
            break
    count = len(errors)
    if count < 2:
        return math.inf, 1.0
    return math.sqrt(errors @ errors * count / (count - 1)), special.stdtrit(count - 1, 0.975)


def around(value: float, errors: Array) -> Estimate:
    error, factor = _spread(errors)
    return Estimate(value, float(value - factor * error), float(value + factor * error))


def mean(top: Array, bottom: Array) -> Estimate:
    """A mean of counts. It is skewed to the right, so the interval is symmetric in its log."""
    if bottom.sum() == 0:
        return UNDEFINED
    if top.sum() == 0:
        return Estimate(0.0, 0.0, share(top, bottom).high)
    value, errors = residuals(top, bottom)
    error, factor = _spread(errors)
    width = factor * error / value
    if width > 1:  # too few events for the normal law: treat them as a Poisson count of clusters
        return Estimate(value, 0.0, float(value * (1 + 2 * width)))
    return Estimate(value, value * math.exp(-width), value * math.exp(width))


def share(hits: Array, trials: Array, least_cluster: float = 1.0) -> Estimate:
    """A probability: Clopper and Pearson's interval on the effective number of trials.

    An event that fell in few batches shows little of its variance. It is then taken to come in
    clusters of at least `least_cluster` trials, which also bounds an event that was never seen.
    """
    total = int(trials.sum())
    if total == 0:
        return UNDEFINED
    value = min(1.0, float(hits.sum() / total))
    cluster = cluster_size(hits, trials)
    if not _well_seen(hits, trials):
        cluster = max(cluster, least_cluster)
    effective = total / cluster
    if effective == 0:
        return Estimate(value, 0.0, 1.0)
    seen, unseen = value * effective, (1 - value) * effective
    low = special.betaincinv(seen, unseen + 1, 0.025) if seen > 0 else 0.0
    high = special.betaincinv(seen + 1, unseen, 0.975) if unseen > 0 else 1.0
    return Estimate(value, float(low), float(high))


def cluster_size(hits: Array, trials: Array) -> float:
    """How many trials are worth one independent trial (Korn and Graubard's design effect)."""
    value, errors = residuals(hits, trials)
    if not 0 < value < 1:
        return 1.0
    error, factor = _spread(errors)
    return max(1.0, (error * factor / 1.96) ** 2 * trials.sum() / (value * (1 - value)))


def _well_seen(hits: Array, trials: Array) -> bool:
    return bool(min(np.count_nonzero(hits), np.count_nonzero(trials - hits)) >= _WELL_SEEN)


def tail(hits: Array, trials: Array) -> list[Estimate]:
    """P(W > b) for each column b of `hits`. Rare levels borrow the clusters of the others."""
    columns = list(hits.T)
    well_seen = [b for b, column in enumerate(columns) if _well_seen(column, trials)]
    seen = well_seen or [b for b, column in enumerate(columns) if column.any()]
    sizes = {b: cluster_size(columns[b], trials) for b in seen}
    nearest = (sorted(seen, key=lambda other: abs(other - b))[:3] for b in range(len(columns)))
    return [
        share(column, trials, max((sizes[other] for other in others), default=1.0))
        for column, others in zip(columns, nearest, strict=True)
    ]


def keeps_growing(levels: Array) -> bool:
    """Whether a series of batch means climbs steadily, to the end.

    A queue that is stable but slow wanders without a drift, and one that is still filling up
    flattens out. A diverging one does neither.
    """
    if len(levels) < 16:
        return False
    levels = _merged(levels, 16) / _merged(np.ones(len(levels)), 16)
    steps, rises = np.diff(levels), np.diff(levels.reshape(4, 4).mean(axis=1))
    drifts = steps.mean() > 3.5 * steps.std(ddof=1) / math.sqrt(len(steps))
    return bool(drifts and rises.min() > 0 and rises[-1] > rises[0] / 3)
