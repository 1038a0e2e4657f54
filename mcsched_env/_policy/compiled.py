"""Policies that are compiled kernels, or are decoded by one."""

import functools
import pkgutil
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsched_env._matching.priority import PRIORITY_SCALE, decode_priority
from mcsched_env._matching.ranking import MAX_BONUS, ranking_size
from mcsched_env._matching.values import CHANCE_BITS
from mcsched_env._model.state import State, new_state
from mcsched_env._native.jit import address_of, for_arrays_only
from mcsched_env._native.span import INT64_SPAN
from mcsched_env._observation.frame import OBSERVATION_KEYS, frame_shapes
from mcsched_env._policy.actions import as_priority
from mcsched_env._policy.base import Observation, Policy, reset_policy
from mcsched_env._policy.deciding import decide
from mcsched_env._policy.view import VIEW
from mcsched_env._scenario.link_statistics import success_chances
from mcsched_env._scenario.make import ScenarioSource, make_scenario
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array, positive


@functools.cache
def kernel_address(kernel: Any) -> int:
    first = State.numba_type if hasattr(kernel, "takes_state") else VIEW.numba_type
    address = address_of(kernel, first, INT64_SPAN)
    if address is None:
        raise ValueError(
            f"compiled policy {kernel.__name__} returns a value; "
            "write the allocation into its `action` argument and return nothing"
        )
    return address


@functools.cache
def _decide() -> Callable[..., bool]:
    row, table = np.zeros(1, np.int32), np.zeros((1, 1), np.int32)
    return for_arrays_only(decide, 1 << 40, 1 << 40, row, row, table, table, row)


class CompiledPolicy(Policy):
    """A scheduler whose kernel runs in the compiled loop of `evaluate`, and on observations.

    `params` are numbers for the kernel to read, and `memory` is what it remembers at the start
    of an episode. With `needs_packets=False` it also accepts `observation="hol"`.
    `depends_on` names the scenario's properties that `params` came from, so that `evaluate` can
    warn on a scenario where they differ.
    """

    def __init__(
        self,
        kernel: Any,
        scenario: ScenarioSource,
        *,
        name: str | None = None,
        params: ArrayLike = (),
        memory: ArrayLike = (),
        needs_packets: bool = True,
        depends_on: tuple[str, ...] = (),
    ) -> None:
        self.scenario = make_scenario(scenario)
        self.name = name or kernel.__name__
        self._kernel = kernel
        self._needs_packets = needs_packets
        self._depends_on = depends_on
        self._fields: dict[str, Any] = {
            "params": np.array(params, np.float64).ravel(),
            "memory": np.array(memory, np.float64).ravel(),
            "scratch": ranking_size(self.scenario.users, self.scenario.depth),
        }
        if self.scenario.report_delay:
            # One more row, for the idle action.
            chances = np.pad(success_chances(self.scenario), ((0, 1), (0, 0)))
            self._fields["chances"] = np.round(chances * (1 << CHANCE_BITS))
        self._address = kernel_address(kernel)
        self._state: State | None = None
        self._run: Any = None
        self._was_told = False

    @property
    def _may_learn(self) -> bool:  # type: ignore[override]
        return type(self) is not CompiledPolicy

    def _prepare(self) -> State:
        """Build what a call on an observation needs. `evaluate` does not need it."""
        s = self.scenario
        if self._state is not None and self._run is not None:
            return self._state
        if self._state is None:
            room = s.users * s.depth + 2
            self._state = new_state(
                s.users, s.servers, s.max_rate, s.depth, packets=room, **self._fields
            )
        self._action = self._state.action
        self._run = functools.partial(_decide(), self._address, self._state.address)
        return self._state

    def __call__(self, observation: Observation) -> Array:
        o = observation
        if self._run is None:
            self._prepare()
        try:
            if self._was_told or "served" in o:
                self._tell_served(o)
            done = self._run(
                o["hol_delay"],
                o["queue_length"],
                o["connectivity"],
                o["packet_delay"],
                o["hol_position"],
            )
        except (TypeError, KeyError, IndexError):
            done = False
        if not done and not self._run(*self._converted(observation)):
            raise ValueError(
                f"{self.name} got an observation that its scenario cannot give: rates must be "
                f"from 0 to {self.scenario.max_rate}, each row of packet_delay must start at "
                "hol_delay and never rise, and no length or position may be negative"
            )
        return self._action.copy()

    def _tell_served(self, observation: Observation) -> None:
        """What got through in the last slot, which an observation has where reports are late."""
        state, users = self._prepare(), self.scenario.users
        state.reports_late = self._was_told = "served" in observation
        if np.shape(observation.get("served", ())) == (users,):  # any other size is refused later
            state.served[:users] = observation["served"]

    def _converted(self, observation: Any) -> list[Array]:
        s = self.scenario
        needed = OBSERVATION_KEYS if self._needs_packets else OBSERVATION_KEYS[:3]
        if not isinstance(observation, Mapping) or not set(needed) <= set(observation):
            raise ValueError(
                f"{self.name} needs an observation with the keys {', '.join(needed)}; make the "
                "environment with its default observation, and unpack `obs, info = env.reset()`"
            )
        shapes, arrays = frame_shapes(s), {}
        for key in OBSERVATION_KEYS:
            if key not in observation:
                continue
            values = np.asarray(observation[key])
            if values.shape != shapes[key]:
                raise ValueError(
                    f"{key} has shape {values.shape}, but {self.name} expects {shapes[key]}; make "
                    "the policy for env.unwrapped.scenario, and use .predict() on a batch"
                )
            with np.errstate(invalid="ignore"):
                arrays[key] = np.array(values, np.int32, order="C")
            if not np.array_equal(arrays[key], values):
                raise ValueError(
                    f"{key} must hold whole numbers; do not normalise it for {self.name}"
                )
        arrays.setdefault("packet_delay", np.repeat(arrays["hol_delay"][:, None], s.depth, axis=1))
        arrays.setdefault("hol_position", np.zeros(s.users, np.int32))
        return [arrays[key] for key in OBSERVATION_KEYS]

    def reset(self) -> None:
        self.__dict__.pop("_copies", None)
        if self._state is not None:
            self._state.memory = self._fields["memory"]

    def __getstate__(self) -> dict[str, Any]:
        local = ("_address", "_action", "_run")
        state = {key: value for key, value in self.__dict__.items() if key not in local}
        # Numba would pickle a kernel's code, and another process would compile it again.
        module, name = self._kernel.py_func.__module__, self._kernel.__name__
        if getattr(sys.modules.get(module), name, None) is self._kernel:
            state["_kernel"] = f"{module}:{name}"
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(self._kernel, str):
            self._kernel = pkgutil.resolve_name(self._kernel)
        self._address, self._run = kernel_address(self._kernel), None

    def __repr__(self) -> str:
        return f"<{self.name} policy for {self.scenario.users} × {self.scenario.servers}>"


class PriorityPolicy(Policy):
    """Makes a policy of a function from an observation to priorities, as the priority action."""

    def __init__(
        self,
        priorities: Callable[[Observation], ArrayLike],
        scenario: ScenarioSource,
        *,
        name: str = "priority",
        priority_scale: float = PRIORITY_SCALE,
    ) -> None:
        self.scenario: Scenario = make_scenario(scenario)
        self.name = name
        self._priorities = priorities
        self._scale = positive("priority_scale", priority_scale, MAX_BONUS)
        self._decoder = CompiledPolicy(
            decode_priority, self.scenario, name=name, params=np.zeros(self.scenario.users)
        )

    def reset(self) -> None:
        reset_policy(self._priorities)

    def __call__(self, observation: Observation) -> Array:
        priorities = as_priority(self._priorities(observation), (self.scenario.users,))
        self._decoder._prepare().params = priorities * self._scale
        return self._decoder(observation)
