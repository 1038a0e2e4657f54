"""What MaxWeight serves each user on average, for any weights. It outlines the region Λ*.

Random links are independent within a *condition*: a server, a phase of periodic chains, or a row
of a trace of mean SNRs. The service is the mean over the conditions.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcsched_env._scenario.arrivals import BernoulliArrivals
from mcsched_env._scenario.channels import (
    MarkovChannel,
    RayleighTraceChannel,
    TraceChannel,
)
from mcsched_env._scenario.losses import losses
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array

_MOST_ENTRIES = 1 << 19  # of the laws held at once
_NO_ARRIVALS = BernoulliArrivals(p=0)
_GOLDEN = (math.sqrt(5) - 1) / 2


class Service(NamedTuple):
    serve: Callable[[Array], Array]  # weights -> each user's mean service
    kinds: Array  # rows that are equal for interchangeable users
    cost: int  # of one call
    on: Array | None = None  # for on-off links, P(ON) as users × conditions
    sample: "Service | None" = None  # a cheaper likeness, where a call is slow
    doubt: str | None = None  # why this may not be the service on a given sample path


def service_of(scenario: Scenario) -> Service:
    """It does not depend on the arrivals, so scenarios that differ only in those share one."""
    idle = {"name": "", "arrivals": _NO_ARRIVALS}
    return _service(scenario.model_copy(update=idle))


@functools.lru_cache(maxsize=2)
def _service(scenario: Scenario) -> Service:
    channel, users, servers = scenario.channel, scenario.users, scenario.servers
    lossy = losses(scenario) if scenario.report_delay or scenario.backoff else None
    worth = None if lossy is None else lossy.worth
    if isinstance(channel, TraceChannel):
        return _measured(channel, users, servers, worth)
    if isinstance(channel, RayleighTraceChannel):
        return _faded(channel, users, servers, worth)
    if isinstance(channel, MarkovChannel):
        return _cycling(channel, users, servers, worth)
    return independent(channel.rate_law(users), servers, worth)


def _measured(channel: TraceChannel, users: int, servers: int, worth: Array | None) -> Service:
    every = channel.rows.transpose(0, 2, 1).reshape(-1, users)
    states, counts = _distinct(every)
    if worth is not None:
        states = worth[np.arange(users), 0, states]
    index, total = np.arange(len(states)), len(every)

    def serve(weights: Array) -> Array:
        chosen = (states * weights.astype(np.float32)).argmax(axis=1)
        return np.bincount(chosen, states[index, chosen] * counts, users) * servers / total

    return Service(serve, np.arange(users), every.size)


def _distinct(rows: Array) -> tuple[Array, Array]:
    """Equal rows merged, and their counts. Sorting by a hash brings them together."""
    mixers = np.random.default_rng(0).integers(1 << 62, size=rows.shape[1])
    rows = rows[np.argsort(np.einsum("ij,j->i", rows, mixers))]
    first = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
    return rows[first], np.diff(first, append=len(rows))


def _faded(channel: RayleighTraceChannel, users: int, servers: int, worth: Array | None) -> Service:
    snr_db = channel.rows.transpose(1, 0, 2).reshape(users, -1)
    count, most = snr_db.shape[1], max(16, _MOST_ENTRIES // (users * channel.largest()))

    def within(conditions: Array) -> Service:
        law = channel.law_at(conditions.astype(float))
        return independent(law, servers, worth)._replace(kinds=np.arange(users))

    if count <= most:
        return within(snr_db)

    def serve(weights: Array) -> Array:
        pieces = np.array_split(snr_db, -(-count // most), axis=1)
        served = [within(piece).serve(weights) for piece in pieces]
        return np.average(served, axis=0, weights=[piece.shape[1] for piece in pieces])

    spread = (np.arange(most) * _GOLDEN % 1 * count).astype(int)  # in step with no period
    spread = np.union1d(spread, snr_db.argmax(axis=1))  # so that no user is cut off
    return Service(serve, np.arange(users), snr_db.size, sample=within(snr_db[:, spread]))


def _cycling(channel: MarkovChannel, users: int, servers: int, worth: Array | None) -> Service:
    cycles, by_chance = channel.cycles(users)
    period, doubt = math.lcm(*map(len, cycles)), None
    if period > max(255, 8 * _MOST_ENTRIES // (users * channel.largest())):
        period, doubt = 1, f"the links' periodic chains repeat only every {period:,} slots"
    elif by_chance:
        doubt = "the links' periodic chains start in random phases, which `initial` can fix"
    if period == 1:
        return independent(channel.rate_law(users), servers, worth)._replace(doubt=doubt)
    law = np.array([np.tile(cycle, (period // len(cycle), 1)) for cycle in cycles])
    return independent(law, servers, worth)._replace(doubt=doubt)


def independent(law: Array, servers: int, worth: Array | None = None) -> Service:
    """From P(rate = r) as (user, condition, r), and what each rate is `worth` if that is not r."""
    if worth is not None:
        return _lossy(law, servers, worth)
    users, conditions, max_rate = len(law), law.shape[1], law.shape[2] - 1
    at_most = np.cumsum(law, axis=-1)
    # The chance of each rate, given that the link has none higher; highest rates first.
    hazard = np.divide(law, at_most, out=np.zeros_like(law), where=at_most > 0)[..., :0:-1]
    hazard = hazard.transpose(0, 2, 1).reshape(-1, conditions)
    user, rate = np.divmod(np.arange(len(hazard)), max_rate)
    rate = max_rate - rate

    def serve(weights: Array) -> Array:
        order = np.argsort(-weights[user] * rate, kind="stable")
        none_better = np.cumprod(np.vstack([np.ones(conditions), 1 - hazard[order[:-1]]]), axis=0)
        wins = (none_better * hazard[order]).mean(axis=1)
        return np.bincount(user[order], wins * rate[order], users) * servers

    on = law[..., 1] if max_rate == 1 else None
    return Service(serve, law.reshape(users, -1), 4 * hazard.size, on)


def _lossy(law: Array, servers: int, worth: Array) -> Service:
    """As `independent`, where a higher rate need not be worth more."""
    users, conditions, levels = law.shape
    rising = np.argsort(worth, axis=-1, kind="stable")
    law, worth = (np.take_along_axis(part, rising, axis=-1) for part in (law, worth))
    at_most = np.cumsum(law, axis=-1)
    hazard = np.divide(law, at_most, out=np.zeros_like(law), where=at_most > 0)
    hazard, worth = (
        p[..., ::-1].transpose(0, 2, 1).reshape(users * levels, -1) for p in (hazard, worth)
    )
    user = np.arange(users * levels) // levels

    def serve(weights: Array) -> Array:
        order = np.argsort(-weights[user, None] * worth, axis=0, kind="stable")
        chance, value = (np.take_along_axis(part, order, axis=0) for part in (hazard, worth))
        none_better = np.cumprod(np.vstack([np.ones(conditions), 1 - chance[:-1]]), axis=0)
        winner = np.broadcast_to(user[order], chance.shape)
        served = np.bincount(winner.ravel(), (none_better * chance * value).ravel(), users)
        return served * servers / conditions

    kinds = np.hstack([law.reshape(users, -1), worth.reshape(users, -1)])
    return Service(serve, kinds, 8 * hazard.size)
