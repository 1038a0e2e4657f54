"""How much of the way from a reference policy to the hindsight bound another has come."""

import math

import numpy as np

from mcsched_env._evaluation import intervals
from mcsched_env._evaluation.estimate import UNDEFINED, Estimate
from mcsched_env._evaluation.result import RATIOS, Result
from mcsched_env._support import choose


def gap_closed(
    result: Result, reference: Result, bound: Result, metric: str = "mean_max_delay"
) -> Estimate:
    """(reference − result) / (reference − bound), with an interval that is paired batch by batch.

    0 is the reference, 1 the bound, and a worse policy is below 0. It is not defined unless all
    three are stable, and the reference is clearly above the bound.
    """
    metric = choose("metric", metric, RATIOS)
    gap, gain = reference.difference(bound, metric), reference.difference(result, metric)
    settled = all(run.verdict == "stable" for run in (result, reference, bound))
    if not (settled and gap.low > gap.value / 2 and math.isfinite(gain.value)):
        return UNDEFINED
    mine, theirs, least = (
        intervals.residuals(*(np.array(run.batches[key]) for key in RATIOS[metric]))[1]
        for run in (result, reference, bound)
    )
    share = gain.value / gap.value
    below, above = intervals.spread((theirs - mine - share * (theirs - least)) / gap.value).arms
    return Estimate(share, float(share - below), float(share + above))
