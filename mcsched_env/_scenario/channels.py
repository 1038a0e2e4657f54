"""The kinds of channels. Each knows its largest rate, and the mean rate of each link.

The random kinds also give `rate_law`: P(rate = r) as (users, columns, r), where a single column
stands for all servers.
"""

import functools
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from mcsched_env._scenario.chain import Chain, cyclic_classes, phase_shares
from mcsched_env._scenario.fields import PER_STATE, PER_USER, Probabilities, Section, numbers
from mcsched_env._scenario.limits import MAX_DB, MAX_RATE, MAX_SLOTS
from mcsched_env._scenario.trace import Trace
from mcsched_env._support import Array


class _RandomChannel(Section):
    def rate_law(self, users: int) -> Array:
        raise NotImplementedError

    def means(self, users: int) -> Array:
        law = self.rate_law(users)
        return law @ np.arange(law.shape[-1])


class OnOffChannel(_RandomChannel):
    kind: Literal["on-off"] = "on-off"
    q: Annotated[Any, numbers(PER_USER + ", or a users × servers matrix", (0, 1, 2), 0, 1)]

    per_user_fields: ClassVar = {"q": 0}

    def largest(self) -> int:
        return 1

    def rate_law(self, users: int) -> Array:
        q = self.by_user("q", users).reshape(users, -1)
        return np.stack([1 - q, q], axis=-1)


class MarkovChannel(Chain, _RandomChannel):
    """An independent chain on every link."""

    rates: Annotated[Any, numbers(PER_STATE, (1, 2), 0, MAX_RATE, integer=True)]

    emits: ClassVar = "rates"
    per_user_fields: ClassVar = {"rates": 1, "transition": 2, "initial": 1}

    def largest(self) -> int:
        return max(1, int(np.max(self.rates)))

    def rate_law(self, users: int) -> Array:
        law = np.zeros((users, self.largest() + 1))
        places = (np.arange(users)[:, None], self.by_user("rates", users))
        np.add.at(law, places, self.stationary(users))
        return law[:, None]

    def cycles(self, users: int) -> tuple[list[Array], bool]:
        """Each user's long-run P(rate = r) as (phase, r), and whether chance sets the phases.

        Links whose chains are periodic keep the offsets that they start with, for ever.
        """
        laws, varying, by_chance = [], 0, False
        parts = self.transitions(users), self.start(users), self.by_user("rates", users)
        for transition, start, rates in zip(*parts, strict=True):
            emits = np.eye(self.largest() + 1)[rates]
            in_class, shares = cyclic_classes(transition), phase_shares(transition, start)
            by_class = in_class @ emits
            if np.ptp(by_class, axis=0).max() < 1e-12:
                laws.append(by_class[:1])
                continue
            laws.append(np.array([np.roll(shares, t) @ by_class for t in range(len(shares))]))
            varying += 1
            by_chance |= shares.max() < 1 - 1e-9
        return laws, bool(by_chance and varying > 1)


class Fading(Section):
    """Gauss-Markov fading on every link. The rate is how many thresholds the SNR reaches."""

    correlation: Probabilities = 0.0
    max_rate: Annotated[Any, numbers("one number", (0,), 1, 32, integer=True)] | None = None
    thresholds_db: Annotated[Any, numbers("a rising list", (1,), -MAX_DB, MAX_DB)] | None = None

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if np.max(self.correlation) >= 1:
            raise ValueError("correlation must be below 1, or the links never change; try 0.99")
        if self.thresholds_db is not None:
            if self.max_rate is not None:
                raise ValueError("give max_rate or thresholds_db, not both")
            if len(self.thresholds_db) > MAX_RATE or (np.diff(self.thresholds_db) < 0).any():
                raise ValueError(f"thresholds_db must rise, and have at most {MAX_RATE} values")
        return self

    def largest(self) -> int:
        return len(self.thresholds_db) if self.thresholds_db else self.max_rate or 4

    def thresholds(self) -> Array:
        """The SNR that rates 1, 2, … need."""
        if self.thresholds_db is None:
            return 2.0 ** np.arange(1, self.largest() + 1) - 1  # rate = ⌊log₂(1 + SNR)⌋
        return 10 ** (np.array(self.thresholds_db) / 10)

    def law_at(self, snr_db: Array) -> Array:
        """P(rate = r) on a new last axis, for links with these mean SNRs."""
        cuts = self.thresholds() / 10 ** (snr_db[..., None] / 10)
        return -np.diff(np.exp(-cuts), prepend=1, append=0)

    def mean_at(self, snr_db: Array) -> Array:
        inverse = 10 ** (snr_db / -10)
        return functools.reduce(np.add, (np.exp(-cut * inverse) for cut in self.thresholds()))


class _MeanSnr(_RandomChannel):
    kind: Literal["rayleigh"] = "rayleigh"
    snr_db: Annotated[Any, numbers(PER_USER, (0, 1), -MAX_DB, MAX_DB)]


class RayleighChannel(Fading, _MeanSnr):
    per_user_fields: ClassVar = {"snr_db": 0, "correlation": 0}

    def gain_cuts(self, users: int) -> Array:
        """The power gain |h|² that each user needs for rates 1, 2, …."""
        return self.thresholds() / 10 ** (self.by_user("snr_db", users)[:, None] / 10)

    def rate_law(self, users: int) -> Array:
        return self.law_at(self.by_user("snr_db", users))[:, None]


class LinkTrace(Trace):
    """Rows of slots × users × servers, or slots × users for the same value on every server."""

    hold: Annotated[Any, numbers("one number", (0,), 1, MAX_SLOTS, integer=True)] = 1

    @property
    def slots(self) -> int:
        return len(self.data.array) * self.hold

    @property
    def rows(self) -> Array:
        """The values as (row, user, column)."""
        return self.data.array.reshape(*self.data.array.shape[:2], -1)


class TraceChannel(LinkTrace):
    """The rows hold the rates."""

    kind: Literal["trace"] = "trace"

    def largest(self) -> int:
        return max(1, int(self.data.array.max()))

    def means(self, users: int) -> Array:
        return self.rows.mean(axis=0)


class RayleighTraceChannel(Fading, LinkTrace):
    """The rows hold mean SNRs in dB, about which every link fades on its own."""

    kind: Literal["rayleigh-trace"] = "rayleigh-trace"

    per_user_fields: ClassVar = {"correlation": 0}

    def means(self, users: int) -> Array:
        return _mean_rates(self)


@functools.lru_cache(maxsize=4)
def _mean_rates(channel: RayleighTraceChannel) -> Array:
    rows = channel.rows
    pieces = np.array_split(rows, min(len(rows), 1 + rows.size // 50_000))
    sums = (channel.mean_at(piece.astype(float)).sum(axis=0) for piece in pieces)
    return functools.reduce(np.add, sums) / len(rows)


Channel = OnOffChannel | MarkovChannel | RayleighChannel | TraceChannel | RayleighTraceChannel
