"""Run policies through a benchmark suite: one table, and one score each."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from mcsched_cli._console import notice, print_table
from mcsched_cli._formats import columns, csv_row
from mcsched_cli._policies import Choice, choose_policy, explained
from mcsched_cli._running import Job, run_all
from mcsched_env import Estimate, Result, __version__
from mcsched_env._evaluation.result import FORMAT
from mcsched_env._evaluation.suite import SUITES, Case, score
from mcsched_env._files import refuse_to_overwrite, to_csv, to_json, write_atomically

FILES = ["suite.json", "suite.csv"]


@dataclass(frozen=True)
class Leaderboard:
    suite: str
    results: dict[str, list[Result | None]]  # best score first
    scores: dict[str, Estimate]

    def _runs(self) -> list[tuple[Case, Result]]:
        pairs = (
            pair
            for results in self.results.values()
            for pair in zip(SUITES[self.suite], results, strict=True)
        )
        return [(case, result) for case, result in pairs if result is not None]

    def to_json(self) -> str:
        return to_json(
            {
                "format": FORMAT,
                "suite": self.suite,
                "version": __version__,
                "scores": {name: dataclasses.asdict(value) for name, value in self.scores.items()},
                "results": [
                    dataclasses.asdict(case) | result.to_dict() for case, result in self._runs()
                ],
            }
        )

    def print(self) -> None:
        cases, rows = SUITES[self.suite], []
        for name, results in self.results.items():
            value = self.scores[name]
            rows.append([name, f"{value.value:.1f} ± {value.high - value.value:.1f}"])
            for case, result in zip(cases, results, strict=True):
                figure = (
                    "n/a"
                    if result is None
                    else f"{getattr(result, case.metric).value:#.3g}".rstrip(".")
                )
                rows[-1].append("unstable" if result is not None and not result.stable else figure)
        print_table(
            ["policy", "score", *(case.label.replace(" ", "\nn = ") for case in cases)], rows
        )
        print(f"Suite {self.suite}. Cells are mean W, or for deadlines the share of late packets.")
        print("Hybrid scores 100, and higher is better. ± is a 95% interval.")

    def save(self, folder: Path) -> None:
        refuse_to_overwrite(folder / name for name in FILES)
        write_atomically(folder / "suite.json", self.to_json())
        rows = [
            {"format": FORMAT, "suite": self.suite, "scenario": case.name, "n": case.n}
            | csv_row(result, 2)
            | columns("score", self.scores[result.policy])
            for case, result in self._runs()
        ]
        write_atomically(folder / "suite.csv", to_csv(rows))


def run_suite(suite: str, choices: list[Choice]) -> Leaderboard:
    cases = SUITES[suite]
    everyone = {choice.label: choice for choice in [choose_policy("hybrid"), *choices]}
    scenarios, jobs = {case: case.scenario() for case in cases}, {}
    for label, choice in everyone.items():
        refusals = []
        for case in cases:
            try:
                choice.make(scenarios[case])
                jobs[label, case] = Job(choice, scenarios[case], case.slots, case.seed)
            except ValueError as error:
                refusals.append(f"{label} cannot run on {case.label}: {explained(error)}")
        if len(refusals) == len(cases):
            raise ValueError(refusals[0])
        for refusal in refusals:
            notice(f"Note: {refusal}.")
    found = dict(zip(jobs, run_all(list(jobs.values())), strict=True))
    results = {label: [found.get((label, case)) for case in cases] for label in everyone}
    scores = {
        label: score(cases, runs, [found["hybrid", case] for case in cases])
        for label, runs in results.items()
    }
    ranked = sorted(everyone, key=lambda label: -scores[label].value)
    return Leaderboard(
        suite,
        {label: results[label] for label in ranked},
        {label: scores[label] for label in ranked},
    )
