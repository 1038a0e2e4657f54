"""The kinds of channels. Each knows its largest rate, and the mean rate of each link.

The random kinds also give `rate_law`: P(rate = r) as (users, columns, r), where a single column
stands for all servers.
"""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from mcsched_env._scenario.chain import Chain
from mcsched_env._scenario.fields import PER_STATE, PER_USER, Probabilities, Section, numbers
from mcsched_env._scenario.limits import MAX_RATE, MAX_SLOTS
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


class RayleighChannel(_RandomChannel):
    """Gauss-Markov fading on every link. The rate is how many thresholds the SNR reaches."""

    kind: Literal["rayleigh"] = "rayleigh"
    snr_db: Annotated[Any, numbers(PER_USER, (0, 1), -100, 100)]
    correlation: Probabilities = 0.0
    max_rate: Annotated[Any, numbers("one number", (0,), 1, 32, integer=True)] | None = None
    thresholds_db: Annotated[Any, numbers("a rising list", (1,), -100, 100)] | None = None

    per_user_fields: ClassVar = {"snr_db": 0, "correlation": 0}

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

    def gain_cuts(self, users: int) -> Array:
        """The power gain |h|² that each user needs for rates 1, 2, …."""
        if self.thresholds_db is None:
            needed = 2.0 ** np.arange(1, self.largest() + 1) - 1  # rate = ⌊log₂(1 + SNR)⌋
        else:
            needed = 10 ** (np.array(self.thresholds_db) / 10)
        return needed / 10 ** (self.by_user("snr_db", users)[:, None] / 10)

    def rate_law(self, users: int) -> Array:
        return -np.diff(np.exp(-self.gain_cuts(users)), prepend=1, append=0)[:, None]


class TraceChannel(Trace):
    """Rows of slots × users × servers, or slots × users for the same rate on every server."""

    hold: Annotated[Any, numbers("one number", (0,), 1, MAX_SLOTS, integer=True)] = 1

    @property
    def slots(self) -> int:
        return len(self.data.array) * self.hold

    @property
    def rows(self) -> Array:
        """The rates as (row, user, column)."""
        return self.data.array.reshape(*self.data.array.shape[:2], -1)

    def largest(self) -> int:
        return max(1, int(self.data.array.max()))

    def means(self, users: int) -> Array:
        return self.rows.mean(axis=0)


Channel = OnOffChannel | MarkovChannel | RayleighChannel | TraceChannel
