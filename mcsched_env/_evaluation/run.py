"""One policy on one sample path, played in pieces short enough to interrupt."""

import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsched_env._compiled_policy import CompiledPolicy
from mcsched_env._core import running
from mcsched_env._core.frame import OBSERVATION_KEYS
from mcsched_env._core.running import Tally
from mcsched_env._policy import check_fit, checked_action, reset_policy
from mcsched_env._scenario.fields import Array
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._simulator import Simulator

MAX_THRESHOLD = 1023
MAX_PERCENTILE_DELAY = 16_383
_PIECE_SECONDS = 0.05
_SUMS = ("slots", "max_delay", "wasted", "backlog", "max_delay_counts")
_USER_SUMS = ("delay", "served", "arrived", "dropped", "late")


def is_compiled(policy: Any) -> bool:
    """A subclass that overrides `__call__` must be called."""
    return type(policy).__call__ is CompiledPolicy.__call__


def cores() -> int:
    """How many runs can go at once."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Run:
    def __init__(self, policy: Any, scenario: Scenario, seed: int, backlog_limit: int) -> None:
        check_fit(policy, scenario)
        self._policy, self._scenario, self._limit = policy, scenario, backlog_limit
        self._compiled = is_compiled(policy)
        self._simulator = Simulator(scenario, **(policy._fields if self._compiled else {}))
        self._simulator.seed(0, seed)
        running.start_run(self._simulator.model.address, self._simulator.state.address)
        self.tally = Tally(
            max_delay_counts=MAX_THRESHOLD + 2,
            delay_counts=MAX_PERCENTILE_DELAY + 2,
            **dict.fromkeys(("delay", "served"), scenario.users + 1),
            **{key: getattr(self._simulator.state, key) for key in ("arrived", "dropped", "late")},
        )
        self.status = running.DONE
        self._piece = 16
        if not self._compiled:
            reset_policy(policy)

    def play(self, slots: int, progress: Callable[[int], None]) -> None:
        """Play up to `slots` more. Afterwards `status` says why it stopped, if it did."""
        end = self.tally.slots + slots
        while self.status == running.DONE and self.tally.slots < end:
            if self._simulator.state.crowded:
                self._simulator.grow()
            count, started = min(self._piece, end - self.tally.slots), time.perf_counter()
            status = self._compiled_piece(count) if self._compiled else self._python_piece(count)
            self.status = running.DONE if status == running.CROWDED else status
            if time.perf_counter() - started > _PIECE_SECONDS:
                self._piece = max(1, self._piece // 2)
            elif count == self._piece and status == running.DONE:
                self._piece *= 2
            progress(self.tally.slots)

    def _addresses(self) -> tuple[int, int, int]:
        return self._simulator.model.address, self._simulator.state.address, self.tally.address

    def _compiled_piece(self, count: int) -> int:
        try:
            status = running.run_slots(
                *self._addresses(), self._policy._address, count, self._limit
            )
        except (IndexError, ArithmeticError) as error:
            raise ValueError(
                f"policy {self._policy.name} in slot {self.tally.slots}: {error}"
            ) from None
        if status == running.BAD_ACTION:
            state = self._simulator.state
            checked_action(self._policy, state.action, self._scenario, state.slot)
        return status

    def _python_piece(self, count: int) -> int:
        frame, first = self._simulator.new_frame(), self.tally.slots
        views, action = self._simulator.views(frame), self._simulator.state.action
        addresses = self._addresses()
        for slot in range(first, first + count):
            running.show_run(addresses[1], frame.address)
            chosen = self._policy({key: views[key].copy() for key in OBSERVATION_KEYS})
            usual = (
                type(chosen) is np.ndarray
                and chosen.dtype == np.int64
                and chosen.shape == action.shape
            )
            action[:] = (
                chosen if usual else checked_action(self._policy, chosen, self._scenario, slot)
            )
            status = running.run_slots(*addresses, 0, 1, self._limit)
            if status == running.BAD_ACTION:
                checked_action(self._policy, chosen, self._scenario, slot)
            if status != running.DONE:
                return status
        return running.DONE

    def sums(self) -> dict[str, Array]:
        """The sums over the slots that have been played."""
        users, state = self._scenario.users, self._simulator.state
        sums = {key: np.array(getattr(self.tally, key)) for key in _SUMS}
        sums |= {key: getattr(self.tally, key)[:users].copy() for key in _USER_SUMS}
        # The next slot is already open, and the tally has its arrivals.
        arrived = state.arrived[:users]
        admitted = arrived if self._scenario.buffer is None else state.admitted[:users]
        sums["arrived"] -= arrived
        sums["dropped"] -= arrived - admitted
        sums["late"] -= (arrived - admitted) * (self._scenario.deadline is not None)
        return sums | {"queued": np.array(state.queue_length.sum() - admitted.sum())}
