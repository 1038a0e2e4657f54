"""Print the table of an agent against DWM and Hybrid, on paths that it was not trained on.

python scripts/agent_results.py [AGENT ...] [--slots 1e7] [--seed 1]
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import mcsched_agents
from mcsched_baselines import make_policy
from mcsched_env import Estimate, Result, Scenario, evaluate, make_scenario


def near_far_with(channel: dict[str, Any]) -> Scenario:
    return make_scenario(make_scenario("near-far").to_dict() | {"channel": channel})


def markov(*users: list[list[float]]) -> Scenario:
    return near_far_with({"kind": "markov", "rates": [1, 0], "transition": users})


def cases() -> dict[str, Scenario]:
    near, far = make_scenario("near-far").to_dict()["channel"]["transition"]
    found = {
        f"near-far, n = {n}": make_scenario("near-far", n)
        for n in (10, 12, 14, 16, 18, 20, 50, 100)
    }
    found |= {
        "classes shuffled": markov(far, far, near, far, near, near, near, far, near, far),
        "3 far users of 10": markov(near, near, far),
        "slower fading": markov([[0.9, 0.1], [0.3, 0.7]], [[0.7, 0.3], [0.1, 0.9]]),
        "ON 0.8 and 0.3": markov([[0.9, 0.1], [0.4, 0.6]], [[0.53, 0.47], [0.2, 0.8]]),
        "no memory, q = 0.9 and 0.2": near_far_with({"kind": "on-off", "q": [0.9, 0.2]}),
    }
    for name in ("bursty", "bernoulli"):
        found |= {f"{name}, n = {n}": make_scenario(name, n) for n in (10, 50, 100)}
    found |= {
        f"{name}, load 0.97": make_scenario(name, load=0.97) for name in ("near-far", "bursty")
    }
    return found | {"dwm-n-trap": make_scenario("dwm-n-trap")}


def with_margin(estimate: Estimate) -> str:
    return f"{estimate.value:.3g} ± {(estimate.high - estimate.low) / 2:.2g}"


def change(agent: Result, baseline: Result) -> str:
    if agent.batches["max_delay"] == baseline.batches["max_delay"]:
        return "same"
    difference = agent.difference(baseline, relative=True)
    return f"{difference.value:+.1%} ± {100 * (difference.high - difference.value):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agents", nargs="*", default=["learned"])
    parser.add_argument("--slots", type=float, default=1e7, help="at n = 10; fewer at larger n")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()

    def rows(case: tuple[str, Scenario]) -> str:
        name, scenario = case
        slots = int(arguments.slots * min(1, 10 / scenario.users))
        dwm, hybrid = (
            evaluate(make_policy(p, scenario), scenario, slots, arguments.seed)
            for p in ("dwm", "hybrid")
        )
        cells = [name, with_margin(hybrid.mean_max_delay)]
        for agent in arguments.agents:
            result = evaluate(mcsched_agents.load(agent, scenario), scenario, slots, arguments.seed)
            cells += [
                change(result, other) if result.stable else "unstable" for other in (dwm, hybrid)
            ]
        return f"| {' | '.join(cells)} |"

    columns = [f"`{agent}` vs {other}" for agent in arguments.agents for other in ("DWM", "Hybrid")]
    print(f"| Case | Hybrid's mean W | {' | '.join(columns)} |\n{'| --- ' * (2 + len(columns))}|")
    with ThreadPoolExecutor(2) as pool:
        for row in pool.map(rows, cases().items()):
            print(row, flush=True)


if __name__ == "__main__":
    main()
