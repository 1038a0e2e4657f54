"""Train a scheduler in plain torch, by advantage actor-critic, and score it against DWM.

python examples/train_with_torch.py [STEPS]
"""

import sys
from typing import Any

import gymnasium as gym
import torch
from torch import nn

import mcsched
from mcsched_env import BatchPolicy

STEPS = int(float(sys.argv[1])) if sys.argv[1:] else 3_000_000
COPIES, DISCOUNT, NOISE = 512, 0.95, 0.3
FORM: dict[str, Any] = {"observation": "per-user", "action": "priority", "priority_scale": 8}

torch.manual_seed(0)
envs = gym.make_vec("MultiChannel-v0", COPIES, scenario="near-far", max_episode_steps=None, **FORM)
features = envs.single_observation_space.shape[1]  # type: ignore[index]

# One network gives every queue its priority. It starts at 0 for all, which is DWM.
last = nn.Linear(32, 1)
nn.init.zeros_(last.weight)
actor = nn.Sequential(nn.Linear(features, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), last)
each = nn.Sequential(nn.Linear(features, 32), nn.ReLU())
pooled = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
optimiser = torch.optim.Adam(nn.ModuleList([actor, each, pooled]).parameters(), 3e-3)
updates = max(1, STEPS // COPIES)
schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, updates)


def value(table: torch.Tensor) -> torch.Tensor:
    queues = each(table)
    return pooled(torch.cat([queues.mean(dim=1), queues.amax(dim=1)], dim=1))[:, 0]


table = torch.as_tensor(envs.reset(seed=100_000)[0])
for _ in range(updates):
    law = torch.distributions.Normal(actor(table)[..., 0], NOISE)
    action = law.sample()
    following, rewards = envs.step(action.clamp(-1, 1))[:2]
    with torch.no_grad():  # rewards are centred and scaled, so that values are of order 1
        target = (torch.as_tensor(rewards).float() + 6) / 50
        target += DISCOUNT * value(torch.as_tensor(following))
    error = target - value(table)
    advantage = (error.detach() - error.detach().mean()) / (error.detach().std() + 1e-8)
    loss = error.square().mean() - (advantage * law.log_prob(action).sum(dim=1)).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()
    table = torch.as_tensor(following)


@torch.no_grad()
def priorities(batch: object) -> torch.Tensor:
    return actor(torch.as_tensor(batch))[..., 0].clamp(-1, 1)


policy = BatchPolicy(priorities, "near-far", name="actor-critic", **FORM)
print(mcsched.compare(["dwm", policy], "near-far", slots=min(STEPS, 1e6)))
