"""The torch side of the `ppo` agent: its policy for stable-baselines3, and its inputs."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecEnvWrapper
from torch import nn

from mcsched_agents._network import HIDDEN, INPUTS, QueueInputs
from mcsched_agents.sb3 import MultiChannelVecEnv
from mcsched_env._support import Array

FIRST_LOG_STD = -1.8


def actor() -> nn.Sequential:
    """From one queue's inputs to its priority. It starts at 0 for all, which is DWM."""
    last = nn.Linear(HIDDEN, 1)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(
        nn.Linear(INPUTS, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, HIDDEN), nn.ReLU(), last
    )


class _Heads(nn.Module):
    """The actor, and a critic that pools over the queues."""

    latent_dim_pi, latent_dim_vf = 1, 64

    def __init__(self) -> None:
        super().__init__()
        self.actor = actor()
        self.each = nn.Sequential(nn.Linear(INPUTS, HIDDEN), nn.ReLU())
        self.pooled = nn.Sequential(
            nn.Linear(2 * HIDDEN, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
        )

    def forward(self, inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(inputs), self.forward_critic(inputs)

    def forward_actor(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.actor(inputs.unflatten(1, (-1, INPUTS))).squeeze(-1)

    def forward_critic(self, inputs: torch.Tensor) -> torch.Tensor:
        each = self.each(inputs.unflatten(1, (-1, INPUTS)))
        return self.pooled(torch.cat([each.mean(dim=1), each.max(dim=1).values], dim=1))


class SharedQueuePolicy(ActorCriticPolicy):
    """No weight belongs to one user, so the network serves any number of them."""

    def _build(self, lr_schedule: Any) -> None:
        self.mlp_extractor = _Heads()  # type: ignore[assignment]
        self.action_net = nn.Identity()
        self.log_std = nn.Parameter(torch.full((1,), FIRST_LOG_STD))
        self.value_net = nn.Linear(_Heads.latent_dim_vf, 1)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-5)


class WithQueueInputs(VecEnvWrapper):
    """Turns each observation into the network's inputs."""

    def __init__(self, envs: MultiChannelVecEnv) -> None:
        super().__init__(envs, spaces.Box(-8, 8, (envs.scenario.users, INPUTS), np.float32))
        self._inputs = QueueInputs(envs.scenario)

    def _convert(self, batch: Any) -> Array:
        rows = zip(*batch.values(), strict=True)
        return np.array([self._inputs(dict(zip(batch, row, strict=True))) for row in rows])

    def reset(self) -> Array:
        return self._convert(self.venv.reset())

    def step_wait(self) -> Any:
        batch, rewards, dones, infos = self.venv.step_wait()
        for copy in np.flatnonzero(dones):
            infos[copy]["terminal_observation"] = self._inputs(infos[copy]["terminal_observation"])
        return self._convert(batch), rewards, dones, infos
