"""Print the calibration table of docs/statistics.md: verdicts and coverage, by load and length."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mcsched_baselines import make_policy
from mcsched_env import Estimate, Result, Scenario, evaluate, make_scenario, theory

HEADER = ["Case", "Load", "Slots", "Runs", "Stable", "Inconclusive", "Unstable"]
HEADER += ["Mean W", "Mean W, if stable", "P(W > b)", "User's delay", "User's tail"]


class Case(NamedTuple):
    title: str
    scenario: Scenario
    policy: str = "dwm"
    truths: tuple[tuple[Callable[[Result], Estimate], float], ...] = ()  # mean W comes first
    minus: str | None = None  # the policy to pair with


def on_off(size: int, p: float) -> Scenario:
    arrivals, channel = {"kind": "bernoulli", "p": p}, {"kind": "on-off", "q": 0.5}
    return make_scenario({"users": size, "servers": size, "arrivals": arrivals, "channel": channel})


def one_queue(load: float) -> Case:
    """A packet's delay is geometric, and so is W while the queue is not empty."""
    r = 0.5 / (1 - load / 2)
    delay = r / (1 - r)
    b = round(delay)
    truths = (
        (lambda result: result.mean_max_delay, load * delay),
        (lambda result: result.violation[min(b, len(result.violation) - 1)], load * r ** (b + 1)),
        (lambda result: result.user_delay[0], delay),
        (lambda result: result.user_tail[0][10], r**11),
    )
    return Case("One queue", on_off(1, load / 2), truths=truths)


def pooled(load: float) -> Case:
    always_on = make_scenario("bursty").to_dict() | {"channel": {"kind": "on-off", "q": 1}}
    scenario = make_scenario(always_on, load=load)
    exact = theory.pooled_system(scenario)
    truths = (
        (lambda result: result.mean_max_delay, exact.mean_max_delay.value),
        (lambda result: result.violation[10], exact.violation[10].value),
    )
    return Case("Pooled", scenario, truths=truths)


def rows() -> Iterator[tuple[Case, dict[str, Any]]]:
    for load in (0.8, 0.9, 0.97, 0.99):
        yield from ((one_queue(load), {"slots": slots}) for slots in (10**4, 10**5, 10**6))
    yield one_queue(0.9), {"slots": 10**8, "precision": 0.1}
    for load in (0.8, 0.95):
        yield from ((pooled(load), {"slots": slots}) for slots in (10**4, 10**5))
    yield pooled(0.8), {"slots": 10**8, "precision": 0.1}
    for name, n in (("bursty", 10), ("bursty", 20), ("near-far", 10)):
        case = Case(f"Paired, `{name}` {n}", make_scenario(name, n, load=0.8), "hybrid", (), "dwm")
        yield from ((case, {"slots": slots}) for slots in (2 * 10**4, 10**5))
    for load in (0.58, 0.6):  # its largest stable load is 7/12
        title = f"Matching, {'stable' if load < 7 / 12 else 'unstable'}"
        case = Case(title, on_off(2, 0.75 * load), "perfect-matching")
        yield from ((case, {"slots": slots}) for slots in (10**4, 10**5, 10**6))


def percent(hits: Any) -> str:
    return f"{100 * np.mean(hits):.0f}" if len(hits) else "-"


def measure(case: Case, options: dict[str, Any], seeds: range) -> list[str]:
    def runs(name: str) -> list[Result]:
        policy = make_policy(name, case.scenario)
        return [evaluate(policy, case.scenario, seed=seed, **options) for seed in seeds]

    results = runs(case.policy)
    figures = [(list(map(figure, results)), truth) for figure, truth in case.truths]
    if case.minus is not None:  # no exact value is known, so the mean of all runs stands in
        gaps = [a.difference(b) for a, b in zip(results, runs(case.minus), strict=True)]
        figures = [(gaps, float(np.mean([gap.value for gap in gaps])))]
    verdicts = np.array([result.verdict for result in results])
    covered = [np.array([e.low <= truth <= e.high for e in found]) for found, truth in figures]
    covered[1:1] = [hits[verdicts == "stable"] for hits in covered[:1]]
    slots = f"{np.median([result.slots for result in results]):,.0f}"
    slots = f"to {options['precision']:.0%}: {slots}" if "precision" in options else slots
    cells = [case.title, f"{theory.load(case.scenario):.2f}", slots, str(len(seeds))]
    cells += [percent(verdicts == verdict) for verdict in ("stable", "inconclusive", "unstable")]
    return [*cells, *map(percent, covered), *[""] * (5 - len(covered))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="a quarter as many of 10⁶ slots")
    parser.add_argument("--seed", type=int, default=10_000, help="the first of the seeds")
    arguments = parser.parse_args()
    print(f"| {' | '.join(HEADER)} |\n|{' --- |' * len(HEADER)}")
    for case, options in rows():
        runs = max(1, arguments.runs // 4) if options["slots"] == 10**6 else arguments.runs
        cells = measure(case, options, range(arguments.seed, arguments.seed + runs))
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
