"""The native vector environment: all copies step in one compiled call."""

from collections.abc import Sequence
from typing import Any, Never

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mcsched_env._gym.spec import PlainSpec
from mcsched_env._gym.step_kernel import TRUNCATED
from mcsched_env._gym.stepper import Reward, Stepper
from mcsched_env._matching.priority import PRIORITY_SCALE
from mcsched_env._model.copies import path_seed
from mcsched_env._model.state import LAST_SLOT
from mcsched_env._observation.frame import (
    OBSERVATION_KEYS,
    USER_INFO_KEYS,
    Frame,
    frame_shapes,
    new_frame,
)
from mcsched_env._scenario.make import ScenarioSource, make_scenario
from mcsched_env._support import Array, canonical, choose, refuse_extra_arguments, whole

INFO_KEYS = (*USER_INFO_KEYS, "wasted", "max_delay")
_MASK_KEYS = tuple(f"_{key}" for key in INFO_KEYS)
_MODES = {
    "next-step": AutoresetMode.NEXT_STEP,
    "same-step": AutoresetMode.SAME_STEP,
    "disabled": AutoresetMode.DISABLED,
}


class MultiChannelVectorEnv(VectorEnv):
    """`num_envs` copies of `MultiChannelEnv`, with the same arguments.

    Copy i under seed s follows the single environment under seed s + i, episode after episode.
    `autoreset_mode` is an `AutoresetMode`, or "next-step", "same-step" or "disabled".
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    spec: Any = PlainSpec()

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource = "bursty",
        n: int | None = None,
        *,
        load: float | None = None,
        observation: str = "full",
        action: str = "allocation",
        reward: Reward = "max-delay",
        threshold: int = 2,
        priority_scale: float = PRIORITY_SCALE,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        **mistakes: Never,
    ) -> None:
        refuse_extra_arguments(MultiChannelVectorEnv, mistakes)
        if render_mode is not None:
            raise ValueError('render_mode needs gym.make, or make_vec(vectorization_mode="sync")')
        self.num_envs = whole("num_envs", num_envs, 1, 65_536)
        self.scenario = make_scenario(scenario, n, load=load)
        mode = _autoreset_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": mode}
        self._same_step = mode is AutoresetMode.SAME_STEP
        endless = max_episode_steps in (None, -1)
        self._stepper = Stepper(
            self.scenario,
            observation,
            action,
            reward,
            threshold,
            priority_scale,
            copies=self.num_envs,
            episode_slots=LAST_SLOT
            if endless
            else whole("max_episode_steps", max_episode_steps, 1, LAST_SLOT),
            autoreset=mode is AutoresetMode.NEXT_STEP,
        )
        self.single_observation_space = self._stepper.observation_space()
        self.single_action_space = self._stepper.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._template = new_frame(self.scenario, self.num_envs)
        self._layout = [
            (key, (self.num_envs, *shape), *self._template.place(key))
            for key, shape in frame_shapes(self.scenario).items()
        ]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """`options={"reset_mask": mask}` resets only some copies."""
        stepper, copies = self._stepper, range(self.num_envs)
        if isinstance(seed, Sequence | np.ndarray):
            seeds = list(seed)
        else:
            seeds = [None if seed is None else whole("seed", seed, 0) + i for i in copies]
        which = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs)), bool)
        if len(seeds) != self.num_envs or which.shape != (self.num_envs,):
            raise ValueError(
                f"seed and reset_mask need one entry for each of {self.num_envs} copies"
            )
        for given in seeds:
            path_seed(given or 0)
        if not stepper.started:
            which = np.ones_like(which)
            seeds = [
                int(self.np_random.integers(2**63)) if given is None else given for given in seeds
            ]
        if isinstance(seed, int):
            super().reset(seed=seed)
        for copy in np.flatnonzero(which).tolist():
            if seeds[copy] is not None:
                stepper.copies.seed(copy, seeds[copy])
        frame = self._template.blank()
        stepper.reset(frame, which)
        observation, info, _ = self._read(frame)
        return stepper.shown(observation), info

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        stepper, frame = self._stepper, self._template.blank()
        report = stepper.step(actions, frame)
        observation, info, fields = self._read(frame)
        # Copied, so that keeping a reward does not keep the whole frame.
        reward, truncated = fields["reward"].copy(), fields["truncated"].astype(bool)
        if stepper.custom_reward is not None:
            for copy in np.flatnonzero(stepper.copies.state.every("slot") > 0).tolist():
                own_info = {key: info[key][copy] for key in INFO_KEYS}
                reward[copy] = stepper.custom_reward(row(observation, copy), own_info)
        shown = stepper.shown(observation)
        if report & TRUNCATED and self._same_step:
            shown, info = self._reset_finished(shown, info, truncated)
        return shown, reward, np.zeros(self.num_envs, bool), truncated, info

    def _reset_finished(
        self, last: Any, last_info: dict[str, Any], finished: Array
    ) -> tuple[Any, dict[str, Any]]:
        frame = self._template.blank()
        self._stepper.reset(frame, finished)
        observation, info, _ = self._read(frame)
        final = np.full(self.num_envs, None, object)
        for copy in np.flatnonzero(finished).tolist():
            final[copy] = row(last, copy)
        info["final_obs"] = final
        info["final_info"] = last_info | {key: finished.copy() for key in _MASK_KEYS}
        info["_final_obs"], info["_final_info"] = finished.copy(), finished.copy()
        return self._stepper.shown(observation), info

    def _read(self, frame: Frame) -> tuple[dict[str, Array], dict[str, Any], dict[str, Array]]:
        words = frame.words
        fields: dict[str, Array] = {
            key: np.ndarray(shape, dtype, words, offset)
            for key, shape, dtype, offset in self._layout
        }
        info = {key: fields[key] for key in INFO_KEYS}
        info.update(zip(_MASK_KEYS, np.ones((len(_MASK_KEYS), self.num_envs), bool), strict=True))
        return {key: fields[key] for key in OBSERVATION_KEYS}, info, fields

    def action_masks(self) -> Array:
        """`MultiChannelEnv.action_masks` of each copy, one row each."""
        return self._stepper.action_masks()


def row(batch: Any, copy: int) -> Any:
    """One copy's observation."""
    if isinstance(batch, dict):
        return {key: values[copy].copy() for key, values in batch.items()}
    return batch[copy].copy()


def _autoreset_mode(given: AutoresetMode | str) -> AutoresetMode:
    for mode in _MODES.values():
        if given is mode or canonical(given) == canonical(mode.value):
            return mode
    return _MODES[choose("autoreset_mode", given, _MODES)]
