"""Measure the project and its yardsticks in turn, on one core, and print medians and ratios.

python scripts/benchmark.py [targets] [scaling] [decisions] [startup]
"""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.optimize import linear_sum_assignment

import mcsched_agents
from mcsched_baselines import make_policy, policy_names, reference
from mcsched_env import evaluate, make_scenario
from mcsched_env.compiled import compiled_policy, link_rate, packet_delay

Timer = Callable[[], float]  # seconds for one unit of work
ROUNDS = 11
PAPER = ("hybrid", "dwm", "dwm-n", "q-ssg", "d-mws", "q-mws")
STATED = {"hybrid": "n^2.5 log n", "dwm": "n^5", "dwm-n": "n^2.5 log n"}
STATED |= dict.fromkeys(("q-ssg", "d-mws", "q-mws"), "n^2")


@compiled_policy
def own_d_mws(view: Any, action: Any) -> None:
    for server in range(view.servers):
        best = 0
        for user in range(view.users):
            weight = (packet_delay(view, user, 0) + 1) * link_rate(view, user, server)
            if weight > best:
                best, action[server] = weight, user


def policy_for(name: str, scenario: Any) -> Any:
    if name == "own":
        return own_d_mws(scenario)
    return (make_policy if name in policy_names() else mcsched_agents.load)(name, scenario)


def each(function: Callable[[Any], Any], items: Sequence[Any]) -> float:
    started = time.perf_counter()
    for item in items:
        function(item)
    return (time.perf_counter() - started) / len(items)


def stepping(env: Any, policy: Any = None) -> Timer:
    """Random actions are drawn beforehand, for the yardstick as for us."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(10_000)]

    def timer() -> float:
        observation, _ = env.reset(seed=0)
        started = time.perf_counter()
        for action in actions:
            observation, _, ended, cut, _ = env.step(
                action if policy is None else policy(observation)
            )
            if ended or cut:
                observation, _ = env.reset()
        return (time.perf_counter() - started) / len(actions)

    return timer


def vector_stepping(envs: Any) -> Timer:
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(1000)]
    envs.reset(seed=0)
    return lambda: each(envs.step, actions) / envs.num_envs


def evaluating(name: str, scenario: str, n: int, slots: float) -> Timer:
    model = make_scenario(scenario, n)
    policy = policy_for(name, model)

    def timer() -> float:
        started = time.perf_counter()
        result = evaluate(policy, model, slots, warmup=0)
        return (time.perf_counter() - started) / result.slots

    return timer


def assigning(n: int) -> Timer:
    random = np.random.default_rng(0)
    weights = [
        -random.random((n, 1)) * (random.random((n, n)) < 0.75) for _ in range(2_000_000 // n**2)
    ]
    return lambda: each(linear_sum_assignment, weights)


def medians(timers: dict[Any, Timer], rounds: int = ROUNDS) -> dict[Any, float]:
    """In microseconds. The timers take turns, and the first round only warms up."""
    times = [{key: timer() for key, timer in timers.items()} for _ in range(rounds + 1)][1:]
    return {key: 1e6 * statistics.median(row[key] for row in times) for key in timers}


def table(header: Sequence[Any], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{float(f'{c:.3g}'):,.10g}" if isinstance(c, float) else str(c) for c in row)
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def targets() -> None:
    for scenario, allowance in (("bursty", 1.0), ("near-far", 1.5)):
        ours = partial(gym.make, "MultiChannel-v0", scenario=scenario)
        timers = {
            "CartPole step": stepping(gym.make("CartPole-v1")),
            "step": stepping(ours()),
            "step with hybrid(obs)": stepping(ours(), make_policy("hybrid", scenario)),
            "CartPole vector step": vector_stepping(gym.make_vec("CartPole-v1", 256)),
            "vector step, per copy": vector_stepping(
                gym.make_vec("MultiChannel-v0", 256, scenario=scenario)
            ),
        }
        for n, names in ((10, ("hybrid", "dwm", "learned", "own")), (100, PAPER)):
            timers[f"assignment, n = {n}"] = assigning(n)
            timers |= {f"{name}, n = {n}": evaluating(name, scenario, n, 1e7 / n) for name in names}
        wanted = [
            ("step", "CartPole step", 1.5),
            ("step with hybrid(obs)", "CartPole step", 1),
            ("vector step, per copy", "CartPole vector step", 1),
            *(
                (f"{name}, n = {n}", f"assignment, n = {n}", goal)
                for n, goal in ((10, 8), (100, 20))
                for name in PAPER[:2]
            ),
            *((f"{name}, n = 100", "hybrid, n = 100", 0.5) for name in PAPER[2:]),
            ("learned, n = 10", "hybrid, n = 10", 0.2),
        ]
        found, rows = medians(timers), []
        for what, yardstick, goal in wanted:
            ratio, goal = found[yardstick] / found[what], goal / allowance
            rows.append(
                [
                    what,
                    found[what],
                    yardstick,
                    found[yardstick],
                    ratio,
                    goal,
                    "yes" if ratio >= goal else "**no**",
                ]
            )
        own, hybrid = found["own, n = 10"], found["hybrid, n = 10"]
        rows.append(
            ["a user's compiled D-MWS, n = 10", own, "hybrid, n = 10", hybrid, hybrid / own, "", ""]
        )
        table([f"`{scenario}`", "µs", "Yardstick", "µs", "Speed ratio", "Target", "Met"], rows)


def scaling() -> None:
    sizes, rows = (10, 100, 1000), []
    for scenario in ("bursty", "near-far"):
        for name in (*PAPER, "learned"):
            found = medians({n: evaluating(name, scenario, n, 3e6 / n) for n in sizes}, 3)
            rows.append(
                [scenario, name, *found.values(), f"{math.log10(found[1000] / found[100]):.2f}"]
            )
    table(
        ["Scenario", "Policy", *(f"µs a slot, n = {n}" for n in sizes), "Exponent, 100 to 1,000"],
        rows,
    )


def decisions() -> None:
    sizes, names = (10, 30, 100, 300, 1000), [*policy_names(), *mcsched_agents.agent_names()]
    rows: dict[str, list[Any]] = {name: [name, STATED.get(name, "")] for name in names}
    slow = {"hybrid": reference.hybrid, "dwm": reference.dwm, "dwm-n": reference.dwm_n}
    rows |= {f"{name} (networkx)": [f"{name} (networkx)", STATED[name]] for name in slow}
    for n in sizes:
        env, hybrid = gym.make("MultiChannel-v0", n=n), make_policy("hybrid", make_scenario(n=n))
        seen = [env.reset(seed=0)[0]]
        while len(seen) < max(10, 10_000 // n):
            seen.append(env.step(hybrid(seen[-1]))[0])
        found = medians(
            {name: partial(each, policy_for(name, hybrid.scenario), seen) for name in names}, 3
        )
        for name in names:
            rows[name].append(found[name])
        for name, function in slow.items():
            rows[f"{name} (networkx)"].append(
                1e6 * each(function, seen[: 1000 // n]) if n <= 100 else ""
            )
    table(
        ["µs for `policy(obs)`", "Stated order", *(f"n = {n}" for n in sizes)], list(rows.values())
    )


def startup() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(*arguments: str) -> tuple[float, str]:
            started, fresh = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": folder}
            done = subprocess.run(
                [sys.executable, *arguments],
                cwd=folder,
                env=fresh,
                check=True,
                capture_output=True,
                text=True,
            )
            return time.perf_counter() - started, done.stdout

        def typical(*arguments: str) -> float:
            return statistics.median([run(*arguments)[0] for _ in range(6)][1:])

        first_step = "import gymnasium; e = gymnasium.make('mcsched_env:MultiChannel-v0')\n"
        first_step += "e.reset(); e.step([0] * 10)"
        large = (
            "import mcsched_env as e, mcsched_baselines as b; s = e.make_scenario('near-far', "
            "1000)\n"
            f"for p in {PAPER}: e.evaluate(b.make_policy(p, s), s, 10_000)\n"
            "print(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"
        )
        rows = [
            [
                "First-ever `mcsched compare --slots 1e3`, s",
                run("-m", "mcsched_cli", "compare", "--slots", "1e3")[0],
                45,
            ],
            ["`mcsched --help`, s", typical("-m", "mcsched_cli", "--help"), 0.5],
            ["A new process to its first step, s", typical("-c", first_step), 2],
        ]
        if sys.platform == "linux":
            rows.append(
                [
                    "Peak memory of the paper's policies at n = 1,000, MB",
                    int(run("-c", large)[1]) / 1000,
                    500,
                ]
            )
    table(["What", "Measured", "Target"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (targets, scaling, decisions, startup)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
