"""What every scheduler offers, and the checks on one that a user brings."""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsched_env._policy.actions import as_allocation
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array, brief

Observation = Mapping[str, Any]


class Policy:
    """A scheduler for one scenario. Subclass it and write `__call__`, to get `predict`."""

    name = "policy"

    def __call__(self, observation: Observation) -> Array:
        """The queue of each server."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget the past, before a new episode."""

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Act on one observation or a batch, as stable-baselines3 expects.

        In a batch, each row has its own copy of the policy. They are returned as `state`; pass
        that back to keep their memories.
        """
        starts = np.atleast_1d(False if episode_start is None else episode_start)
        if not isinstance(observation, Mapping) or np.ndim(observation.get("hol_delay", 0)) < 2:
            if starts.any():
                self.reset()
            return self(observation), None
        rows = len(observation["hol_delay"])
        if state is None:
            state = self._batch(rows)
        actions = []
        for row, (policy, start) in enumerate(zip(state, np.resize(starts, rows), strict=True)):
            if start:
                policy.reset()
            actions.append(policy({key: value[row] for key, value in observation.items()}))
        return np.stack(actions), state

    def _batch(self, rows: int) -> list["Policy"]:
        # Kept, so that a caller who drops `state` still gets policies that remember.
        copies = self.__dict__.pop("_copies", [])
        if len(copies) != rows:
            copies = [deepcopy(self) for _ in range(rows)]
        self._copies = copies
        return copies


def policy_name(policy: Any) -> str:
    return str(getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__))


def checked_action(policy: Any, action: Any, scenario: Scenario, slot: int) -> Array:
    """A policy's action as an allocation, or a ValueError that names the policy."""
    try:
        return as_allocation(action, (scenario.servers,), scenario.users)
    except ValueError as error:
        raise ValueError(f"policy {policy_name(policy)} in slot {slot}: {error}") from None


def check_fit(policy: Any, scenario: Scenario) -> None:
    if isinstance(policy, str) or not callable(policy):
        raise ValueError(
            f"policy must be a function from an observation to an allocation, not {brief(policy)}; "
            "mcsched_baselines.make_policy makes one from a name, and mcsched_agents.sb3.from_sb3 "
            "from a stable-baselines3 model"
        )
    made_for = getattr(policy, "scenario", None)
    if isinstance(made_for, Scenario):
        sizes = [(s.users, s.servers, s.max_rate) for s in (made_for, scenario)]
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"policy {policy_name(policy)} was made for (users, servers, largest rate) = "
                f"{sizes[0]}, but the scenario has {sizes[1]}; make it for this scenario"
            )
        for name in getattr(policy, "_depends_on", ()):
            if not np.array_equal(getattr(made_for, name), getattr(scenario, name)):
                warnings.warn(
                    f"policy {policy_name(policy)} was made for a scenario with other {name}, and "
                    "still uses those; make it for this scenario unless you mean that",
                    stacklevel=4,
                )


def reset_policy(policy: Any) -> None:
    """A plain function has nothing to reset."""
    if hasattr(policy, "reset"):
        policy.reset()
