"""Copies of a scenario that take their actions from Python, and step in one compiled call."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from mcsched_env._batch.step_kernel import (
    BAD_ACTION,
    CROWDED,
    RESET,
    REWARDS,
    SHOW,
    STEP,
    Controls,
    step_copies,
)
from mcsched_env._matching.priority import decode_priority
from mcsched_env._matching.ranking import ranking_size
from mcsched_env._model.copies import Copies
from mcsched_env._model.state import LAST_SLOT
from mcsched_env._observation.frame import Frame
from mcsched_env._observation.masks import useful_choices
from mcsched_env._observation.per_user import PER_USER_FEATURES, STATISTICS, declared, describe
from mcsched_env._policy.actions import as_allocation, as_priority
from mcsched_env._policy.compiled import kernel_address
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array

_INT64 = np.dtype(np.int64)


class Stepper:
    def __init__(
        self,
        scenario: Scenario,
        count: int | None,
        *,
        priority_scale: float | None,
        per_user: bool = False,
        described_as: Scenario | None = None,
        reward: str = REWARDS[0],
        threshold: int = 0,
        episode_slots: int = LAST_SLOT,
        autoreset: bool = False,
    ) -> None:
        """With `count=None` there is one copy, and actions have no batch dimension.

        Actions are priorities if they have a scale. With `per_user`, frames may hold that table;
        `described_as` does the same, with another scenario's statistics than the copies' own.
        """
        users, per_user = scenario.users, per_user or described_as is not None
        self._described_as = described_as
        self._scale, self._per_user, self._is_batch = priority_scale, per_user, count is not None
        self._settings = {"reward": REWARDS.index(reward), "threshold": threshold}
        self._settings |= {"episode_slots": episode_slots, "autoreset": autoreset}
        by_priority = priority_scale is not None
        self.copies = Copies(
            scenario,
            count or 1,
            params=users * (STATISTICS * per_user + by_priority),
            scratch=ranking_size(users, scenario.depth) * by_priority,
            memory=users * len(PER_USER_FEATURES) * per_user,
        )
        self.started = False
        self._declare()
        self._bind()

    def _declare(self) -> None:
        if self._per_user:
            found = {s: declared(self._described_as or s) for s in set(self.copies.scenarios)}
            rows = np.array([found[scenario] for scenario in self.copies.scenarios])
            self.copies.state.every("params")[:, : rows.shape[1]] = rows

    def _bind(self) -> None:
        """Note the addresses, which change when the state grows or is copied."""
        copies, state, by_priority = self.copies, self.copies.state, self._scale is not None
        width = state.users if by_priority else state.servers
        self._shape = (copies.count, width) if self._is_batch else (width,)
        given = "bonus" if by_priority else "allocation"
        self._controls = Controls(
            num_envs=copies.count,
            stride_of_state=state.stride,
            next_packets=state.stride + state.place("packets")[1],
            decoder=kernel_address(decode_priority) if by_priority else 0,
            describer=kernel_address(describe) if self._per_user else 0,
            models=np.array([model.address for model in copies.models]),
            spare_action=state.servers,
            orders=copies.count,
            **{given: math.prod(self._shape)},
            **self._settings,
        )
        self._input = getattr(self._controls, given).reshape(self._shape)
        self._state_address = state.address

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._bind()

    def take(self, rows: Array) -> "Stepper":
        """These copies, as they are now and in this order, in a stepper of their own."""
        twin = object.__new__(Stepper)
        twin.__setstate__(self.__dict__ | {"copies": self.copies.take(rows)})
        return twin

    def replace(self, scenarios: Mapping[int, Scenario]) -> None:
        """Give some copies another scenario, which their next `reset` starts."""
        was_started, self.started = self.started, False
        self.copies.replace(scenarios)
        self._declare()
        self._bind()
        self.started = was_started

    def step(self, action: Any, frame: Frame) -> int:
        """Step every copy, unless the action is bad: then nothing changes."""
        if not self.started:
            raise ResetNeeded("call env.reset() before env.step()")
        if self._scale is not None:
            self._input[...] = as_priority(action, self._shape) * self._scale
        elif type(action) is np.ndarray and action.dtype is _INT64 and action.shape == self._shape:
            self._input[...] = action  # the kernel checks the range
        else:
            self._input[...] = as_allocation(action, self._shape, self.copies.state.users)
        report = step_copies(self._state_address, self._controls.address, frame.address)
        if report & (BAD_ACTION | CROWDED):
            if report == BAD_ACTION:
                as_allocation(action, self._shape, self.copies.state.users)
            self._grow()
        return report

    def reset(self, frame: Frame, which: Any = True) -> None:
        """Start the next episode of the chosen copies, and show all."""
        self._input[...] = 0
        self._controls.orders = np.where(which, RESET, SHOW)
        report = step_copies(self._state_address, self._controls.address, frame.address)
        self._controls.orders[:] = STEP
        self.started = True
        if report & CROWDED:
            self._grow()

    def show(self, frame: Frame) -> None:
        if not self.started:
            raise ResetNeeded("call env.reset() first")
        self.reset(frame, False)

    def _grow(self) -> None:
        self.started = False  # if there is no room, stepping on would write out of bounds
        self.copies.grow()
        self._bind()
        self.started = True

    def masks(self, allow_idle: bool) -> Array:
        """`useful_choices` of each copy."""
        state = self.copies.state
        users, servers = state.users, state.servers
        words = np.ascontiguousarray(state.every("links")).reshape(
            -1, users + 1, state.words_per_user
        )
        links = np.unpackbits(words.view(np.uint8), axis=-1, count=servers, bitorder="little")
        return useful_choices(links[:, :users], state.every("queue_length")[:, :users], allow_idle)
