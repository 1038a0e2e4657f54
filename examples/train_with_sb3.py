"""Train stable-baselines3's PPO on the priority action, and compare it with DWM and Hybrid.

python examples/train_with_sb3.py [STEPS]

This is the plain recipe, to build on. `mcsched train` shares one network among the queues, and
learns far more in the same time.
"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from mcsched_agents.sb3 import MultiChannelVecEnv, from_sb3
from mcsched_baselines import make_policy
from mcsched_env import evaluate, make_scenario

steps = int(float(sys.argv[1])) if sys.argv[1:] else 1_000_000
scenario = make_scenario("near-far", n=10)

envs = MultiChannelVecEnv(64, scenario=scenario, observation="flat", action="priority")
model = PPO(
    "MlpPolicy",
    VecNormalize(VecMonitor(envs), norm_obs=False),  # so evaluation needs no statistics
    n_steps=64,
    batch_size=1024,
    n_epochs=4,
    gae_lambda=0.5,
    policy_kwargs={"log_std_init": -1.5},
    seed=1000,
).learn(steps)

slots = min(steps, 50_000)
ours = evaluate(from_sb3(model, scenario), scenario, slots, seed=0)
for name in ("dwm", "hybrid"):
    change = ours.difference(
        evaluate(make_policy(name, scenario), scenario, slots, seed=0), relative=True
    )
    print(f"mean W against {name}: {change.value:+.1%} ({change.low:+.1%} to {change.high:+.1%})")
