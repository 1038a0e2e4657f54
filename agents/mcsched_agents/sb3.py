"""For stable-baselines3 users: a native `VecEnv`, and a model as a policy. Needs extra `train`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from mcsched_env import (
    MultiChannelEnv,
    MultiChannelVectorEnv,
    OneServerPerStep,
    Policy,
    PriorityPolicy,
    make_scenario,
)
from mcsched_env._harness import (
    INFO_KEYS,
    PRIORITY_SCALE,
    Observation,
    ScenarioSource,
    Turn,
    useful_choices,
)
from mcsched_env._support import Array, require

require("train", "stable_baselines3")
from stable_baselines3.common.vec_env import VecEnv  # noqa: E402

__all__ = ["MultiChannelVecEnv", "from_sb3"]


class MultiChannelVecEnv(VecEnv):
    """All copies in one compiled call. It takes the arguments of `gym.make_vec`.

    Copy i under seed s follows the single environment under seed s + i.
    """

    def __init__(self, num_envs: int = 1, *, seed: int | None = None, **options: Any) -> None:
        self.env = MultiChannelVectorEnv(num_envs, autoreset_mode="same-step", **options)
        self.scenario = self.env.scenario
        super().__init__(
            self.env.num_envs, self.env.single_observation_space, self.env.single_action_space
        )
        if seed is not None:
            self.seed(seed)

    def reset(self) -> Any:
        observation, info = self.env.reset(seed=self._seeds)
        self.reset_infos = _rows(info)
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, Array, Array, list[dict[str, Any]]]:
        observation, reward, _, truncated, info = self.env.step(self._actions)
        infos = _rows(info.get("final_info", info))
        for own, ended in zip(infos, truncated.tolist(), strict=True):
            own["TimeLimit.truncated"] = ended
        if "final_obs" in info:
            first = _rows(info)
            for copy in np.flatnonzero(truncated):
                infos[copy]["terminal_observation"] = info["final_obs"][copy]
                self.reset_infos[copy] = first[copy]
        return observation, reward.astype(np.float32), truncated, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise ValueError(
            f"cannot set {attr_name}: the copies are fixed once made; make a new VecEnv"
        )

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise ValueError(f"the copies have no method {method_name}; they have action_masks")
        return list(self.env.action_masks()[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _rows(info: dict[str, Any]) -> list[dict[str, Any]]:
    columns: Sequence[Array] = [info[key] for key in INFO_KEYS]
    return [dict(zip(INFO_KEYS, row, strict=True)) for row in zip(*columns, strict=True)]


def from_sb3(
    model: Any,
    scenario: ScenarioSource,
    *,
    name: str = "sb3",
    deterministic: bool = True,
    priority_scale: float = PRIORITY_SCALE,
) -> Policy:
    """A trained stable-baselines3 model as a policy for `evaluate`.

    The model's spaces tell which observation and action it was trained on. Loading a model
    (`PPO.load`) unpickles it, and so can run any code: load only files that you trust.
    """
    scenario = make_scenario(scenario)
    by_priority = isinstance(model.action_space, spaces.Box)
    for form in ("full", "hol", "flat"):
        base = MultiChannelEnv(
            scenario, observation=form, action="priority" if by_priority else "allocation"
        )
        env = OneServerPerStep(base) if isinstance(model.action_space, spaces.Discrete) else base
        if (
            env.observation_space == model.observation_space
            and env.action_space == model.action_space
        ):
            break
    else:
        raise ValueError(
            f"the model's spaces fit no form of this scenario's environment ({scenario.users} "
            f"users, {scenario.servers} servers); give the scenario that it was trained on, or, "
            "if it needs wrappers, pass evaluate your own function from observation to allocation"
        )
    policy = _Model(model, base._stepper.shown, deterministic, name)
    if by_priority:
        return PriorityPolicy(policy, scenario, name=name, priority_scale=priority_scale)
    return policy


class _Model(Policy):
    def __init__(
        self, model: Any, show: Callable[[Any], Any], deterministic: bool, name: str
    ) -> None:
        self._model, self._show, self._deterministic, self.name = model, show, deterministic, name
        self._masked = "action_masks" in inspect.signature(model.predict).parameters
        self._hidden = None

    def reset(self) -> None:
        self._hidden = None

    def __call__(self, observation: Observation) -> Array:
        shown = self._show(dict(observation))
        if not isinstance(self._model.action_space, spaces.Discrete):
            masks = useful_choices(observation["connectivity"], observation["queue_length"])
            return self._predict(shown, masks.ravel())
        turn = Turn(observation, shown)
        for _ in range(observation["connectivity"].shape[1]):
            turn.choose(int(self._predict(turn.observe(), turn.masks())))
        return np.array(turn.chosen)

    def _predict(self, shown: Any, masks: Array) -> Array:
        extra = {"action_masks": masks} if self._masked else {}
        action, self._hidden = self._model.predict(
            shown, state=self._hidden, deterministic=self._deterministic, **extra
        )
        return action
