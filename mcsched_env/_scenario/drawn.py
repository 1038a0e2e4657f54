"""A seeded distribution of scenarios, to train on and to test on. Its draws are frozen."""

import math
import random
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from mcsched_env._scenario.make import make_scenario
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array, whole

_Item = TypeVar("_Item")


class _Dice:
    """Built on `random()`, the one stream that Python promises to keep."""

    def __init__(self, seed: int) -> None:
        self._next = random.Random(seed).random

    def chance(self, p: float) -> bool:
        return self._next() < p

    def between(self, low: float, high: float) -> float:
        return round(low + (high - low) * self._next(), 3)

    def scale(self, low: float, high: float) -> float:
        """Uniform on the logarithm."""
        return round(math.exp(self.between(math.log(low), math.log(high))), 3)

    def pick(self, items: Sequence[_Item]) -> _Item:
        return items[int(self._next() * len(items))]


def random_scenario(seed: int) -> Scenario:
    """One draw from the distribution that `learned-v2` was trained on.

    It has 2 to 100 users in up to four classes, a load from 0.5 to 0.95, and on-off, Markov or
    Rayleigh links. Some draws have deadlines, and some have late reports.
    """
    dice = _Dice(whole("seed", seed, 0))
    users = round(dice.scale(2, 100) if dice.chance(0.6) else dice.scale(6, 24))
    servers = users if dice.chance(0.4) else max(2, round(users * dice.scale(0.2, 2)))
    classes = min(users, dice.pick([1, 2, 2, 3, 4]))
    channel, has_memory = _channel(dice, classes)
    several_rates = channel["kind"] == "rayleigh" or len(channel.get("rates", ())) > 2
    fields: dict[str, Any] = {"name": f"random-{seed}", "users": users, "channel": channel}
    fields["servers"] = min(servers, 50 if several_rates else 100)
    if has_memory and dice.chance(0.35):
        fields["report_delay"] = dice.pick([1, 1, 2, 3, 4])
        fields["backoff"] = dice.pick([0, 1]) * several_rates
    if dice.chance(0.35):
        kinds = min(users, dice.pick([1, 2, 3, 3]))
        fields["deadline"] = [round(dice.scale(1, 24)) for _ in range(kinds)]
        fields["drop_expired"] = dice.chance(0.7)
    spread = dice.pick([1, 2])
    shares = [dice.scale(1 / spread, spread) for _ in range(classes)]
    fields["arrivals"] = {"kind": "poisson", "rate": shares}
    means = make_scenario(fields, load=dice.between(0.5, 0.95)).arrival_rates[:classes]
    return make_scenario(fields | {"arrivals": _arrivals(dice, means)})


def _channel(dice: _Dice, classes: int) -> tuple[dict[str, Any], bool]:
    """And whether an old report of such a link still says much."""
    kind = dice.pick(["on-off"] * 3 + ["two states"] * 7 + ["ladder"] * 3 + ["rayleigh"] * 7)
    if kind == "on-off":
        return {"kind": kind, "q": [dice.between(0.15, 0.9) for _ in range(classes)]}, False
    if kind == "rayleigh":
        correlation = dice.pick([0, 0.5, 0.9, 0.9, 0.97, 0.99])
        snr_db = [dice.between(0, 20) for _ in range(classes)]
        fields = {"snr_db": snr_db, "correlation": correlation, "max_rate": dice.pick([2, 4, 6, 8])}
        return {"kind": kind} | fields, correlation >= 0.9
    states, pace = 2 if kind == "two states" else dice.pick([3, 4, 6]), dice.scale(0.08, 1)
    pace = round(math.sqrt(pace), 3) if dice.chance(0.5) else pace
    transitions = []
    for _ in range(classes):
        up = dice.between(0.15, 0.9) if states == 2 else dice.between(0.3, 0.7)
        moves = pace * (up * np.eye(states, k=1) + (1 - up) * np.eye(states, k=-1))
        transitions.append(moves + np.diag(1 - moves.sum(axis=1)))
    return {"kind": "markov", "rates": list(range(states)), "transition": transitions}, pace < 0.6


def _arrivals(dice: _Dice, means: Array) -> dict[str, Any]:
    """Traffic of any kind with these means, so that the load stays."""
    means = means.round(6)
    if dice.chance(0.3):
        single = means.max() < 0.95 and dice.chance(0.4)
        return {"kind": "bernoulli", "p": means} if single else {"kind": "poisson", "rate": means}
    busy, slots = dice.scale(0.05, 0.45), dice.scale(1, 6)
    sizes = np.ceil(means / busy).astype(int)
    starts = (means / (sizes - means) / slots).round(8)
    return {
        "kind": "markov",
        "packets": [[size, 0] for size in sizes.tolist()],
        "transition": [[[1 - 1 / slots, 1 / slots], [p, 1 - p]] for p in starts.tolist()],
    }
