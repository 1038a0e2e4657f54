"""The paper's experiment: its grid, and its three figures."""

from collections.abc import Sequence
from pathlib import Path

from mcsched_cli._figures import POOLED, save_curves
from mcsched_cli._grid import Cell
from mcsched_cli._policies import choose_policies
from mcsched_cli._running import Job
from mcsched_env import Result, make_scenario
from mcsched_env.theory import PooledSystem, pooled_system

POLICIES = ["dwm", "dwm-n", "hybrid", "q-ssg", "d-mws", "q-mws"]
SIZES = range(10, 101, 10)
THRESHOLD = 2
# The paper reports "similar results" for arrivals that are independent in time, with no figure.
IID, IID_SIZES = "iid-bursts", (10, 20)
Runs = dict[tuple[str, str, int], Result]  # by (scenario, policy, n)


def paper_cells(slots: int, seed: int) -> list[Cell]:
    iid = make_scenario("bursty").to_dict()
    iid["name"] = IID
    iid["arrivals"]["transition"] = [[1 / 6, 5 / 6]] * 2
    scenarios = [make_scenario(name, n) for name in ("bursty", "near-far") for n in SIZES]
    scenarios += [make_scenario(iid, n) for n in IID_SIZES]
    choices = choose_policies(POLICIES)
    return [
        Cell(s.name, None, Job(choice, s, slots, seed)) for s in scenarios for choice in choices
    ]


def by_name(cells: Sequence[Cell], results: Sequence[Result]) -> Runs:
    return {
        (c.scenario, r.policy, c.job.scenario.users): r for c, r in zip(cells, results, strict=True)
    }


def pooled(n: int) -> PooledSystem:
    """The bound for `bursty` and `near-far` alike, which have the same arrivals."""
    return pooled_system(make_scenario("bursty", n))


def save_paper_figures(folder: Path, runs: Runs) -> None:
    kinds = ("png", "pdf")
    for name in ("bursty", "near-far"):
        curves = {p: [(n, runs[name, p, n].violation[THRESHOLD]) for n in SIZES] for p in POLICIES}
        curves[POOLED] = [(n, pooled(n).violation[THRESHOLD]) for n in SIZES]
        save_curves(
            folder / f"{name}-by-n",
            curves,
            title=f"{name}, b = {THRESHOLD}",
            x_label="users and servers n",
            y_label=f"P(W > {THRESHOLD})",
            formats=kinds,
        )
    curves = {p: list(enumerate(runs["bursty", p, 10].violation[:30])) for p in POLICIES}
    curves[POOLED] = list(enumerate(pooled(10).violation))
    save_curves(
        folder / "bursty-by-b",
        curves,
        title="bursty, n = 10",
        x_label="delay threshold b (slots)",
        y_label="P(W > b)",
        formats=kinds,
    )
