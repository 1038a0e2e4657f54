"""PPO on the priority action, and MaskablePPO on the raw allocation."""

import math
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from mcsched_agents import _allocator, _network
from mcsched_agents._store import Weights
from mcsched_agents._training.task import Task
from mcsched_agents.sb3 import MultiChannelVecEnv, SharedQueuePolicy
from mcsched_baselines import make_policy
from mcsched_env import Scenario, evaluate

_ENVS, _SLOTS_PER_ROUND = 256, 1024


class _Recipe(NamedTuple):
    rollout: int
    epochs: int
    learning_rate: float
    log_std: float = 0.0


_RECIPES = {
    ("ppo", 1): _Recipe(64, 3, 2e-3, -1.8),  # it made learned-ppo
    ("ppo", 2): _Recipe(32, 2, 3e-3, -1.2),
    ("maskable-ppo", 1): _Recipe(64, 3, 3e-4),
}


class _Centred(VecEnvWrapper):
    """Rewards relative to DWM's mean, so that values are of order 1 in any scenario."""

    def __init__(self, envs: VecEnv, typical_cost: float) -> None:
        super().__init__(envs)
        self._typical = max(typical_cost, 0.05)

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observation, rewards, dones, infos = self.venv.step_wait()
        return observation, (rewards / self._typical + 1) / 20, dones, infos


class Gradient:
    def __init__(self, task: Task) -> None:
        # One thread: the networks are small, and results then do not depend on the core count.
        torch.set_num_threads(1)
        self._task, self._shared = task, task.algorithm == "ppo"
        self._recipe = recipe = _RECIPES[task.algorithm, task.recipe]
        self._envs = min(_ENVS, max(2, task.steps // (2 * recipe.rollout)))
        rollout = self._envs * recipe.rollout
        self.steps_per_round = rollout * min(
            _SLOTS_PER_ROUND // recipe.rollout, max(1, task.steps // (2 * rollout))
        )
        self.rounds = math.ceil(task.steps / self.steps_per_round)
        self._rate = recipe.learning_rate
        settings: dict[str, Any] = {
            "n_steps": recipe.rollout,
            "batch_size": rollout // 8,
            "n_epochs": recipe.epochs,
        }
        settings |= {"gamma": 0.98, "gae_lambda": 0.5}
        self.hyperparameters = settings | {"num_envs": self._envs, "learning_rate": self._rate}
        if self._shared:
            widths = (
                _network.WIDTHS if task.start is None else _network.widths_of(task.start.weights)
            )
            settings["policy_kwargs"] = {"widths": widths, "log_std_init": recipe.log_std}
        self._model: Any = (PPO if self._shared else MaskablePPO)(
            SharedQueuePolicy if self._shared else "MlpPolicy",  # type: ignore[arg-type]
            self._make_envs(task.to_train_on[0]),
            learning_rate=lambda _: self._rate,
            seed=task.derived_seed(0) // 4096 % 2**32,
            device="cpu",
            **settings,
        )
        self._model.set_logger(Logger(None, []))
        if task.start is not None:
            cast(SharedQueuePolicy, self._model.policy).start_from(task.start.folder)

    def _make_envs(self, scenario: Scenario) -> VecEnv:
        task = self._task
        form: dict[str, Any] = {"observation": "flat"}
        if self._shared:
            form = {"observation": "per-user", "action": "priority"}
            form["priority_scale"] = _network.PRIORITY_SCALE
        # A round restarts the episodes, and is the only thing that does.
        envs = MultiChannelVecEnv(
            self._envs,
            scenario=scenario,
            reward=task.objective,
            max_episode_steps=None,
            infos=False,
            **form,
        )
        typical = task.cost(
            evaluate(make_policy("dwm", scenario), scenario, 2000, task.derived_seed(3), warmup=0),
            scenario,
        )
        typical *= scenario.arrival_rates.sum() if task.objective == "late" else 1
        return _Centred(envs, typical)

    def train_round(self, number: int) -> dict[str, float]:
        seed = self._task.derived_seed(1, number)
        self._model.set_random_seed(seed // 4096 % 2**32)
        self._model.get_env().seed(seed)
        self._rate = self._recipe.learning_rate * (1 - number / self.rounds)
        self._model.learn(self.steps_per_round, log_interval=None)
        logged = self._model.logger.name_to_value.items()
        return {
            key.removeprefix("train/"): float(value)
            for key, value in logged
            if "n_updates" not in key
        }

    def weights(self) -> Weights:
        policy = self._model.policy
        tensors = (policy.mlp_extractor.actor if self._shared else policy).state_dict()
        keys = tensors if self._shared else _allocator.shapes(self._task.scenarios[0])
        return {key: tensors[key].numpy().copy() for key in keys}

    def state(self) -> Weights:
        policy = self._model.policy
        tensors = {f"policy/{key}": value for key, value in policy.state_dict().items()}
        for index, moments in policy.optimizer.state_dict()["state"].items():
            tensors |= {f"adam/{index}/{key}": value for key, value in moments.items()}
        return {key: np.array(value.numpy()) for key, value in tensors.items()}

    def restore(self, state: Weights) -> None:
        policy = self._model.policy
        tensors, adam = {}, policy.optimizer.state_dict()
        for key, value in state.items():
            part, *place = key.split("/")
            if part == "policy":
                tensors[place[0]] = torch.tensor(value)
            else:
                adam["state"].setdefault(int(place[0]), {})[place[1]] = torch.tensor(value)
        policy.load_state_dict(tensors)
        policy.optimizer.load_state_dict(adam)
