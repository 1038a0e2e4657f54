"""What the single and the vector environment share: options, spaces, and the compiled step."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from mcsched_env._gym.step_kernel import (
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
from mcsched_env._matching.ranking import MAX_BONUS, ranking_size
from mcsched_env._model.copies import Copies
from mcsched_env._model.state import LAST_SLOT
from mcsched_env._observation.frame import OBSERVATION_KEYS, Frame, frame_shapes
from mcsched_env._policy.actions import as_allocation, as_priority, useful_choices
from mcsched_env._policy.compiled import kernel_address
from mcsched_env._scenario.limits import MAX_BATCH, MAX_SLOTS
from mcsched_env._scenario.scenario import Scenario
from mcsched_env._support import Array, choose, positive, whole

Reward = str | Callable[[dict[str, Array], dict[str, Any]], float]

_INT64 = np.dtype(np.int64)
_MAX_CELLS = 1 << 28


class Stepper:
    def __init__(
        self,
        scenario: Scenario,
        observation: str,
        action: str,
        reward: Reward,
        threshold: int,
        priority_scale: float,
        *,
        copies: int | None = None,
        episode_slots: int = LAST_SLOT,
        autoreset: bool = False,
    ) -> None:
        """With `copies=None`, actions have no batch dimension."""
        users, servers, count = scenario.users, scenario.servers, copies or 1
        if count * users * (servers + scenario.depth) > _MAX_CELLS:
            most = _MAX_CELLS // (users * (servers + scenario.depth))
            raise ValueError(f"num_envs must be at most {most:,} at this size, not {count:,}")
        self.scenario = scenario
        self.observation = choose("observation", observation, ("full", "hol", "flat"))
        self.by_priority = choose("action", action, ("allocation", "priority")) == "priority"
        self.custom_reward = reward if callable(reward) else None
        reward = "max-delay" if callable(reward) else choose("reward", reward, REWARDS)
        if reward == "late" and scenario.deadline is None:
            raise ValueError('reward "late" needs a scenario with a deadline, such as "deadlines"')
        self._scale = positive("priority_scale", priority_scale, MAX_BONUS)
        self._shape = ((copies,) if copies else ()) + (users if self.by_priority else servers,)
        decoding = {"params": users, "scratch": ranking_size(users, scenario.depth)}
        self.copies = Copies(scenario, count, **(decoding if self.by_priority else {}))
        self._controls = Controls(
            num_envs=count,
            reward=REWARDS.index(reward),
            threshold=whole("threshold", threshold, 0, MAX_SLOTS),
            episode_slots=episode_slots,
            autoreset=autoreset,
            orders=count,
            **{"bonus" if self.by_priority else "allocation": math.prod(self._shape)},
        )
        self.started = False
        self._bind()

    def _bind(self) -> None:
        """Note the addresses, which change when the state grows or is copied."""
        controls, copies = self._controls, self.copies
        controls.stride_of_state = copies.state.stride
        controls.hot_start, controls.hot_end, controls.packets_start = (
            copies.state.place(name)[1] for name in ("queue_length", "rates", "packets")
        )
        controls.decoder = kernel_address(decode_priority) if self.by_priority else 0
        self._input = (controls.bonus if self.by_priority else controls.allocation).reshape(
            self._shape
        )
        self._model_address, self._state_address = copies.model.address, copies.state.address

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._bind()

    def step(self, action: Any, frame: Frame) -> int:
        """Step every copy, unless the action is bad: then nothing changes."""
        if not self.started:
            raise ResetNeeded("call env.reset() before env.step()")
        if self.by_priority:
            self._input[...] = as_priority(action, self._shape) * self._scale
        elif type(action) is np.ndarray and action.dtype is _INT64 and action.shape == self._shape:
            self._input[...] = action  # the kernel checks the range
        else:
            self._input[...] = as_allocation(action, self._shape, self.scenario.users)
        report = step_copies(
            self._model_address, self._state_address, self._controls.address, frame.address
        )
        if report & (BAD_ACTION | CROWDED):
            if report == BAD_ACTION:
                as_allocation(action, self._shape, self.scenario.users)
            self._grow()
        return report

    def reset(self, frame: Frame, which: Any = True) -> None:
        """Start the next episode of the chosen copies, and show all."""
        self._input[...] = 0
        self._controls.orders = np.where(which, RESET, SHOW)
        report = step_copies(
            self._model_address, self._state_address, self._controls.address, frame.address
        )
        self._controls.orders[:] = STEP
        self.started = True
        if report & CROWDED:
            self._grow()

    def _grow(self) -> None:
        self.started = False  # if there is no room, stepping on would write out of bounds
        self.copies.grow()
        self._bind()
        self.started = True

    def shown(self, full: dict[str, Array]) -> Any:
        """The observation in the form that was asked for."""
        if self.observation == "hol":
            return {key: full[key] for key in OBSERVATION_KEYS[:3]}
        return flatten(full) if self.observation == "flat" else full

    def action_masks(self) -> Array:
        """For each copy and server: the queues it can serve, then idling if there is none."""
        state, users, servers = self.copies.state, self.scenario.users, self.scenario.servers
        words = np.ascontiguousarray(state.every("links")).reshape(
            -1, users + 1, state.words_per_user
        )
        links = np.unpackbits(words.view(np.uint8), axis=-1, count=servers, bitorder="little")
        masks = useful_choices(links[:, :users], state.every("queue_length")[:, :users])
        return masks.reshape(len(masks), -1)

    def observation_space(self) -> spaces.Space[Any]:
        shapes, most = frame_shapes(self.scenario), np.iinfo(np.int32).max
        if self.observation == "flat":
            size = sum(math.prod(shapes[key]) for key in OBSERVATION_KEYS)
            return spaces.Box(0, 32, (size,), np.float32)
        highs = {"connectivity": self.scenario.max_rate, "hol_position": MAX_BATCH}
        boxes: dict[str, Any] = {
            key: spaces.Box(
                -(key == "packet_delay"), highs.get(key, most - 1), shapes[key], np.int32
            )
            for key in OBSERVATION_KEYS
        }
        return spaces.Dict(self.shown(boxes))

    def action_space(self) -> spaces.Space[Any]:
        users, servers = self.scenario.users, self.scenario.servers
        if self.by_priority:
            return spaces.Box(-1, 1, (users,), np.float32)
        return spaces.MultiDiscrete([users + 1] * servers)


def flatten(full: dict[str, Array]) -> Array:
    """log₂(1 + x) of every entry, in the order of the keys. Padding in `packet_delay` gives 0."""
    batch = full["hol_delay"].shape[:-1]
    parts = [
        full[key].reshape(*batch, -1) + (1 + (key == "packet_delay")) for key in OBSERVATION_KEYS
    ]
    return np.log2(np.concatenate(parts, axis=-1), dtype=np.float32)
