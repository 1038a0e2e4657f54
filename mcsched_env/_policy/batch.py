"""A policy from a function of a batch of observations."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcsched_env._matching.priority import PRIORITY_SCALE, decode_priority
from mcsched_env._matching.ranking import MAX_BONUS
from mcsched_env._observation.forms import FORMS, each, in_form
from mcsched_env._observation.frame import OBSERVATION_KEYS
from mcsched_env._observation.masks import useful_choices
from mcsched_env._observation.per_user import PER_USER_FEATURES, declared, describe
from mcsched_env._observation.turn import Turn
from mcsched_env._policy.actions import as_allocation, as_priority
from mcsched_env._policy.base import (
    Observation,
    Policy,
    is_batch,
    policy_name,
    reset_policy,
    rows_of,
)
from mcsched_env._policy.compiled import CompiledPolicy
from mcsched_env._scenario.make import ScenarioSource, make_scenario
from mcsched_env._support import Array, brief, choose, positive, whole

_MAX_FRAMES = 1024


class Seen(NamedTuple):
    """What a batch's rows are shown, and how many slots each has seen, up to `frames`."""

    shown: Any
    slots: Array

    def take(self, rows: Array) -> "Seen":
        return Seen(each(lambda values: values[rows], self.shown), self.slots[rows])


class BatchPolicy(Policy):
    """A function from a batch of observations to a batch of actions, which `evaluate` runs fast.

    The function gets NumPy arrays, as `gym.make_vec` gives them for this `observation`, with any
    number of rows. It returns an array or a torch tensor for this `action`: "allocation",
    "priority", or "per-server", the Discrete action of `OneServerPerStep`.

    With `masks`, it gets the environment's `action_masks()` as a second argument. With `frames`
    above 1, each row holds its last observations along a new second axis, oldest first.

    `evaluate` plays many stretches of its sample path at once, so a row's action may depend on
    that row alone. A function with `memory=True`, or with a `reset` method, is instead called with
    one row, slot after slot. By default a function is first tested, and one that fails is run in
    that slow way, with a warning. `memory=False` skips the test, as one that samples must.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        scenario: ScenarioSource,
        *,
        observation: str = "full",
        action: str = "allocation",
        priority_scale: float = PRIORITY_SCALE,
        masks: bool = False,
        allow_idle: bool = False,
        frames: int = 1,
        memory: bool | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise ValueError(
                f"function must take a batch of observations, not be {brief(function)}"
            )
        self.scenario = make_scenario(scenario)
        self.name = name or policy_name(function).replace("<lambda>", "batch")
        self._function = function
        self._form = choose("observation", observation, FORMS)
        self._action = choose("action", action, ("allocation", "priority", "per-server"))
        scale = positive("priority_scale", priority_scale, MAX_BONUS)
        self._scale = scale if self._action == "priority" else None
        self._masks, self._allow_idle = masks, allow_idle
        self._frames = whole("frames", frames, 1, _MAX_FRAMES)
        self._memory = True if memory is None and hasattr(function, "reset") else memory
        self._keys = {
            *FORMS[self._form],
            *["connectivity"] * (masks or self._action == "per-server"),
        }
        self._depends_on = ("mean_link_rates", "deadlines") * (self._form == "per-user")
        self._past: Seen | None = None
        self._kernel: CompiledPolicy | None = None
        self._describer: CompiledPolicy | None = None

    def _see(self, fields: Mapping[str, Array], past: Seen | None) -> Seen:
        """Rows with no past fill their frames with this slot."""
        now, rows = (
            in_form(self._form, fields, self.scenario.report_delay > 0),
            len(fields["queue_length"]),
        )
        if self._frames == 1:
            return Seen(now, np.ones(rows, int))
        if past is None:
            stack = each(lambda new: np.repeat(new[:, None], self._frames, axis=1), now)
            return Seen(stack, np.ones(rows, int))
        stack = each(
            lambda old, new: np.concatenate([old[:, 1:], new[:, None]], 1), past.shown, now
        )
        return Seen(stack, np.minimum(past.slots + 1, self._frames))

    def _input(self, seen: Seen) -> Any:
        """What the function gets. Frames are kept for later slots, so it gets a copy of those."""
        return seen.shown if self._frames == 1 else each(np.copy, seen.shown)

    def _act(self, fields: Mapping[str, Array], seen: Seen) -> Array:
        """Checked priorities, or else checked allocations."""
        rows, users, servers = len(seen.slots), self.scenario.users, self.scenario.servers
        if self._action == "per-server":
            turn = Turn(fields, self._input(seen))
            for _ in range(servers):
                masks = [turn.masks(self._allow_idle)] if self._masks else []
                chosen = self._call(turn.observe(), *masks)
                turn.choose(self._checked(as_allocation, chosen, (rows,), users))
            return np.stack(turn.chosen, axis=1)
        masks = []
        if self._masks:
            useful = useful_choices(
                fields["connectivity"], fields["queue_length"], self._allow_idle
            )
            masks.append(useful.reshape(rows, -1))
        chosen = self._call(self._input(seen), *masks)
        if self._scale is None:
            return self._checked(as_allocation, chosen, (rows, servers), users)
        return self._checked(as_priority, chosen, (rows, users))

    def _call(self, *arguments: Any) -> Any:
        try:
            return self._function(*arguments)
        except TypeError as error:
            if "Tensor" in str(error):
                error.add_note(
                    f"Policy {self.name} gets NumPy arrays; torch.as_tensor converts them."
                )
            raise

    def _checked(self, check: Callable[..., Array], *arguments: Any) -> Array:
        try:
            return check(*arguments)
        except ValueError as error:
            raise ValueError(f"policy {self.name}, on a batch: {error}") from None

    def _allocate(self, rows: list[Observation], past: Seen | None) -> tuple[Array, Seen]:
        """From full observations to allocations, as an environment would go."""
        s = self.scenario
        if self._kernel is None:
            self._kernel = CompiledPolicy(
                decode_priority,
                s,
                name=self.name,
                params=np.zeros(s.users),
                needs_packets=self._scale is not None or not self._form.startswith("hol"),
            )
        whole_rows = [
            dict(zip(OBSERVATION_KEYS, self._kernel._converted(r), strict=True)) for r in rows
        ]
        fields = each(lambda *values: np.stack(values), *whole_rows)
        fields["served"] = np.array([row.get("served", [0] * s.users) for row in rows], np.int32)
        if self._form == "per-user":
            fields["per_user"] = np.array([self._describe(row) for row in whole_rows])
        seen = self._see(fields, past)
        actions = self._act(fields, seen)
        if self._scale is None:
            return actions, seen
        allocations = []
        for row, priorities in zip(whole_rows, actions, strict=True):
            self._kernel._prepare().params = priorities * self._scale
            allocations.append(self._kernel(row))
        return np.array(allocations), seen

    def _describe(self, observation: Observation) -> Array:
        if self._describer is None:
            s = self.scenario
            room = np.zeros(s.users * len(PER_USER_FEATURES))
            self._describer = CompiledPolicy(
                describe, s, name=self.name, params=declared(s), memory=room
            )
        self._describer(observation)
        return (
            self._describer._prepare().memory.reshape(-1, len(PER_USER_FEATURES)).astype(np.float32)
        )

    def __call__(self, observation: Observation) -> Array:
        """The allocation for one full observation."""
        allocations, self._past = self._allocate([observation], self._past)
        return allocations[0]

    def reset(self) -> None:
        """Forget the earlier frames, and reset the function if it has a `reset`."""
        self._past = None
        reset_policy(self._function)

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """As for any `Policy`. Where nothing is remembered, a batch takes one call."""
        if self._memory or self._frames > 1 or not is_batch(observation):
            return super().predict(observation, state, episode_start, deterministic)
        return self._allocate(rows_of(observation), None)[0], None
