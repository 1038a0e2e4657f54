"""The throughput region Λ*, and how close a scenario's arrivals are to its edge.

Λ* is convex, and its support function is known: for weights w ≥ 0, the most weighted service
comes from each server choosing the largest w_i × rate. So the load is the largest w·λ / h(w),
and any w gives a lower bound on it.
"""

import functools
import math
import warnings
from collections.abc import Callable

import numpy as np

from mcsched_env._scenario.channels import TraceChannel
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array

Service = Callable[[Array], Array]  # weights -> each user's mean service under MaxWeight
_TOLERANCE = 1e-6
_WORK = 4e9


@functools.lru_cache(maxsize=64)
def surely_overloaded(scenario: Scenario) -> bool:
    """A quick test that the load exceeds 1. It may miss an overload, and never invents one."""
    return _simple_bound(scenario, _service(scenario)[0]) > 1 + 1e-9


@functools.lru_cache(maxsize=64)
def load(scenario: Scenario) -> float:
    service, kinds, cost = _service(scenario)
    bound = _simple_bound(scenario, service)
    demand = scenario.arrival_rates
    _, classes = np.unique(np.column_stack([demand, kinds]), axis=0, return_inverse=True)
    if not 0 < bound < math.inf or classes.max() == 0:
        return bound
    if scenario.max_rate == 1 and not isinstance(scenario.channel, TraceChannel):
        # On on-off links the edge is set by a subset of users. Where servers are alike, that
        # subset is a prefix in the order of demand over strength.
        q = scenario.mean_link_rates
        with np.errstate(divide="ignore", invalid="ignore"):
            order = np.argsort(np.nan_to_num(demand / np.log1p(-q).sum(axis=1)))
            ratios = np.cumsum(demand[order]) / (1 - np.cumprod(1 - q[order], axis=0)).sum(axis=1)
        bound = max(bound, float(np.nanmax(ratios)))
        if (q == q[:, :1]).all():
            return bound
    return _project(demand, service, classes.ravel(), bound, cost)


def _simple_bound(scenario: Scenario, service: Service) -> float:
    """The load on each user alone, and on all together."""
    demand = scenario.arrival_rates
    active, alone = demand > 0, scenario.mean_link_rates.sum(axis=1)
    if not active.any():
        return 0.0
    if (alone[active] == 0).any():
        return math.inf
    together = demand.sum() / service(active * 1.0)[active].sum()
    return float(max(together, (demand[active] / alone[active]).max()))


def _service(scenario: Scenario) -> tuple[Service, Array, int]:
    """The MaxWeight service, rows that are equal for interchangeable users, and its cost."""
    channel, users = scenario.channel, scenario.users
    if isinstance(channel, TraceChannel):
        states = channel.rows.transpose(0, 2, 1).reshape(-1, users)
        index = np.arange(len(states))

        def measured(weights: Array) -> Array:
            chosen = (states * weights.astype(np.float32)).argmax(axis=1)
            sent = np.bincount(chosen, states[index, chosen], users)
            return sent * scenario.servers / len(states)

        return measured, np.arange(users), states.size

    law = channel.rate_law(users)
    at_most = np.cumsum(law, axis=-1)
    # The chance of each rate, given that the link has none higher; highest rates first.
    hazard = np.divide(law, at_most, out=np.zeros_like(law), where=at_most > 0)[..., :0:-1]
    hazard = hazard.transpose(0, 2, 1).reshape(-1, law.shape[1])
    user, rate = np.divmod(np.arange(len(hazard)), scenario.max_rate)
    rate = scenario.max_rate - rate

    def expected(weights: Array) -> Array:
        order = np.argsort(-weights[user] * rate, kind="stable")
        none_better = np.cumprod(np.vstack([np.ones(law.shape[1]), 1 - hazard[order[:-1]]]), axis=0)
        wins = (none_better * hazard[order]).mean(axis=1)
        return np.bincount(user[order], wins * rate[order], users) * scenario.servers

    return expected, law.reshape(users, -1), 4 * hazard.size


def _project(demand: Array, service: Service, classes: Array, bound: float, cost: int) -> float:
    """Raise the lower bound until demand / bound is shown to lie in Λ*.

    Each round projects that point on the hull of the service vectors found so far (Wolfe's
    method). What is left over gives new weights: a better bound, or a new vector.
    """
    from scipy.optimize import nnls

    sizes = np.bincount(classes)
    wanted = np.bincount(classes, demand)
    active = wanted > 0
    count = int(active.sum())

    def corner(weights: Array) -> Array:
        """The service of each class, as a multiple of its demand."""
        by_class = np.zeros(len(sizes))
        by_class[active] = weights / wanted[active]
        return np.bincount(classes, service(by_class[classes]))[active] / wanted[active]

    corners, upper = corner(wanted[active])[:, None], math.inf
    for _ in range(int(np.clip(_WORK / (cost + count**3 / 4), 20, 5000))):
        # Columns: the corners seen from the target, and spare service for each class.
        columns = np.hstack([corners * bound - 1, -np.eye(count)])
        is_corner = np.arange(columns.shape[1]) < corners.shape[1]
        mix = nnls(
            np.vstack([columns, is_corner]), np.eye(count + 1)[-1], maxiter=50 * len(is_corner)
        )[0]
        mix = mix[is_corner] / mix[is_corner].sum()
        reached = corners @ mix
        if reached.min() > 0:
            upper = min(upper, 1 / reached.min())
        if upper <= bound * (1 + _TOLERANCE):
            break
        weights = np.maximum(1 - reached * bound, 0)
        weights /= weights.sum()
        new = corner(weights)
        bound = max(bound, float(1 / (weights @ new)))
        corners = np.column_stack([corners[:, mix > 0], new])
    if upper > bound * 1.001:
        warnings.warn(
            f"the load is only known to lie between {bound:.4g} and {upper:.4g}", stacklevel=4
        )
    return bound
