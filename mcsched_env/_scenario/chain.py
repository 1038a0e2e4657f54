"""What Markov arrivals and Markov channels share."""

import functools
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from mcsched_env._scenario.fields import Law, Section, Transition
from mcsched_env._support import Array


class Chain(Section):
    kind: Literal["markov"] = "markov"
    transition: Transition
    initial: Law | None = None  # the stationary law, if not given

    emits: ClassVar[str]  # the field with one value for each state

    @model_validator(mode="after")
    def _check_states(self) -> Self:
        states = np.shape(self.transition)[-1]
        for field in (self.emits, "initial"):
            value = getattr(self, field)
            if value is not None and np.shape(value)[-1] != states:
                raise ValueError(
                    f"{field} has {np.shape(value)[-1]} values, but transition has {states} "
                    "states; give one value for each state"
                )
        self.stationary(max(1, self.listed("transition")))
        return self

    def transitions(self, users: int) -> Array:
        matrices = self.by_user("transition", users)
        return matrices / matrices.sum(axis=-1, keepdims=True)

    def stationary(self, users: int) -> Array:
        laws = [stationary_law(m) for m in self.transitions(max(1, self.listed("transition")))]
        return np.array(laws)[np.arange(users) % len(laws)]

    def start(self, users: int) -> Array:
        return self.stationary(users) if self.initial is None else self.by_user("initial", users)


def stationary_law(transition: Array) -> Array:
    return _stationary_law(transition.tobytes(), len(transition))


@functools.lru_cache(maxsize=4096)
def _stationary_law(raw: bytes, states: int) -> Array:
    transition = np.frombuffer(raw).reshape(states, states)
    reach = (transition > 0) | np.eye(states, dtype=bool)
    for _ in range(states.bit_length()):
        reach = reach.astype(float) @ reach > 0
    recurrent = reach.all(axis=0)
    if not recurrent.any():
        raise ValueError(
            "transition has groups of states that never reach each other, so it has no single "
            "stationary law; connect them with a probability above 0"
        )
    # Grassmann, Taksar and Heyman's elimination: no subtraction, so tiny entries stay accurate.
    inner = transition[np.ix_(recurrent, recurrent)]
    for k in range(len(inner) - 1, 0, -1):
        inner[:k, k] /= inner[k, :k].sum()
        inner[:k, :k] += np.outer(inner[:k, k], inner[k, :k])
    weights = np.ones(len(inner))
    for k in range(1, len(inner)):
        weights[k] = weights[:k] @ inner[:k, k]
    law = np.zeros(states)
    law[recurrent] = weights / weights.sum()
    return law
