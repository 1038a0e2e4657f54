"""Train stable-baselines3's PPO, with its defaults, on the raw allocation, and evaluate it.

python scripts/stock_ppo.py [--steps 8e6] [--seed 0]
"""

import argparse
import time

import torch
from stable_baselines3 import PPO

from mcsched_agents.sb3 import MultiChannelVecEnv, from_sb3
from mcsched_env import evaluate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=float, default=8e6)
    parser.add_argument(
        "--minutes", type=float, default=15, help="of processor time, if that comes first"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    envs = MultiChannelVecEnv(8, scenario="near-far")
    model, started = PPO("MultiInputPolicy", envs, seed=1000 + arguments.seed), time.process_time()
    model.learn(
        int(arguments.steps), lambda *_: time.process_time() - started < 60 * arguments.minutes
    )
    print(f"{model.num_timesteps:,} steps in {time.process_time() - started:.0f} s")
    for deterministic in (True, False):
        result = evaluate(
            from_sb3(model, "near-far", deterministic=deterministic), "near-far", 20_000, 1
        )
        print(
            f"deterministic={deterministic}: stable={result.stable}, mean W "
            f"{result.mean_max_delay.value:.2f}, "
            f"throughput {result.throughput.value:.2f} of {envs.scenario.arrival_rates.sum():.2f}"
        )


if __name__ == "__main__":
    main()
