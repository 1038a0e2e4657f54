"""A Discrete action, for DQN and its kin."""

from collections.abc import Mapping
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from mcsched_env._gym.env import MultiChannelEnv
from mcsched_env._support import Array, whole


class OneServerPerStep(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Allocates one server a step, in index order. The slot is played after the last server.

    The action is a queue, or `users` to idle. The reward is 0 until the slot is played. A dict
    observation gains three keys, and a flat one gains them at its end:
        server (servers): 1 at the server being allocated.
        server_links (users): that server's rate to each user.
        allocated (users): the summed rates given to each queue so far in this slot.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        if not isinstance(env.action_space, spaces.MultiDiscrete):
            raise ValueError('OneServerPerStep needs an environment with action="allocation"')
        self._base = cast(MultiChannelEnv, env.unwrapped)
        scenario = self._base.scenario
        self._users, self._servers = scenario.users, scenario.servers
        self.action_space = spaces.Discrete(self._users + 1)
        extra: dict[str, Any] = {
            "server": spaces.Box(0, 1, (self._servers,), np.int32),
            "server_links": spaces.Box(0, scenario.max_rate, (self._users,), np.int32),
            "allocated": spaces.Box(0, self._servers * scenario.max_rate, (self._users,), np.int32),
        }
        inner: Any = env.observation_space
        if isinstance(inner, spaces.Dict):
            self.observation_space = spaces.Dict(dict(inner.spaces) | extra)
        else:
            size = inner.shape[0] + self._servers + 2 * self._users
            self.observation_space = spaces.Box(0, 32, (size,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._open_slot(observation), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        user = whole(
            "action",
            action.item() if np.shape(action) == () and hasattr(action, "item") else action,
            0,
            self._users,
        )
        self._turn.choose(user)
        if len(self._turn.chosen) < self._servers:
            info = {key: value * 0 for key, value in self._info.items()}
            return (
                self._turn.observe(),
                0.0,
                False,
                False,
                info | {"max_delay": self._info["max_delay"]},
            )
        observation, reward, terminated, truncated, info = self.env.step(
            np.array(self._turn.chosen)
        )
        return self._open_slot(observation), reward, terminated, truncated, info

    def action_masks(self) -> Array:
        """The queues that this server can still serve, then idling if there is none."""
        return self._turn.masks()

    def _open_slot(self, observation: Any) -> Any:
        full, self._info = self._base._read()
        self._turn = Turn(full, observation)
        return self._turn.observe()


class Turn:
    """An allocation in the making, from the full observation and the one that is `shown`."""

    def __init__(self, full: Mapping[str, Array], shown: Any) -> None:
        self._rates, self._lengths, self._shown = full["connectivity"], full["queue_length"], shown
        self._allocated = np.zeros(len(self._lengths), np.int32)
        self.chosen: list[int] = []

    def choose(self, user: int) -> None:
        if user < len(self._lengths):
            self._allocated[user] += self._rates[user, len(self.chosen)]
        self.chosen.append(user)

    def masks(self) -> Array:
        useful = (self._rates[:, len(self.chosen)] > 0) & (self._allocated < self._lengths)
        return np.append(useful, not useful.any())

    def observe(self) -> Any:
        server = len(self.chosen)
        extra = {
            "server": (np.arange(self._rates.shape[1]) == server).astype(np.int32),
            "server_links": self._rates[:, server].copy(),
            "allocated": self._allocated.copy(),
        }
        if isinstance(self._shown, dict):
            return {key: values.copy() for key, values in self._shown.items()} | extra
        scaled = np.log2(1 + np.concatenate(list(extra.values())), dtype=np.float32)
        return np.concatenate([self._shown, scaled])
