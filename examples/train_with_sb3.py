"""Train a scheduler with stable-baselines3's PPO: python examples/train_with_sb3.py [STEPS]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import mcsched
from mcsched_agents.sb3 import MultiChannelVecEnv, SharedQueuePolicy, from_sb3

steps = int(float(sys.argv[1])) if sys.argv[1:] else 2_000_000
envs = MultiChannelVecEnv(
    256, scenario="near-far", observation="per-user", action="priority", priority_scale=8
)
model = PPO(
    SharedQueuePolicy,
    VecNormalize(envs, norm_obs=False),  # it scales the rewards
    learning_rate=lambda left: 3e-3 * left,
    n_steps=32,
    batch_size=1024,
    n_epochs=2,
    gae_lambda=0.3,
    seed=100_000,
).learn(steps)
print(mcsched.compare(["dwm", from_sb3(model, "near-far")], "near-far", slots=min(steps, 1e6)))
