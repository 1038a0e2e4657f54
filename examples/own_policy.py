"""Benchmark a policy of your own against Hybrid.

python examples/own_policy.py
mcsched compare --scenario near-far --policies hybrid,examples/own_policy.py:FarUsersFirst
"""

from typing import Any

import numpy as np

from mcsched_baselines import make_policy
from mcsched_env import Policy, Scenario, evaluate, make_scenario


class FarUsersFirst(Policy):
    """Servers in turn take the oldest HOL packet, counting a weak user's as older."""

    name = "far-users-first"

    def __init__(self, scenario: Scenario) -> None:
        self.head_start = 4 * (1 - scenario.mean_link_rates.mean(axis=1) / scenario.max_rate)

    def __call__(self, observation: Any) -> np.ndarray:
        rates = observation["connectivity"]
        users, servers = rates.shape
        action, taken = np.full(servers, users), np.zeros(users, int)
        for server in range(servers):
            delay = observation["packet_delay"][np.arange(users), taken]
            weight = (delay + 1 + self.head_start) * rates[:, server] * (delay >= 0)
            if weight.max() > 0:
                user = action[server] = weight.argmax()
                taken[user] += rates[user, server]
        return action


if __name__ == "__main__":
    scenario = make_scenario("near-far")
    ours = evaluate(FarUsersFirst(scenario), scenario, slots=30_000)
    hybrid = evaluate(make_policy("hybrid", scenario), scenario, slots=30_000)
    change = ours.difference(hybrid, relative=True)
    print(f"mean W against hybrid: {change.value:+.1%} ({change.low:+.1%} to {change.high:+.1%})")
