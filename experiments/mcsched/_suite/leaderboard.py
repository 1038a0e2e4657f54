"""The outcome of a benchmark suite: one table, and one score for each policy."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from mcsched._reporting.figures import new_figure, plain
from mcsched._reporting.rows import as_frame, columns, csv_row
from mcsched._suite.cases import SUITES, Case
from mcsched_env import Estimate, Result, __version__
from mcsched_env._harness import FORMAT
from mcsched_env._support import (
    Printable,
    TextTable,
    refuse_to_overwrite,
    to_csv,
    to_json,
    write_atomically,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FILES = ["suite.json", "suite.csv"]


@dataclass(frozen=True, repr=False)
class Leaderboard(Printable):
    """What `score` found, by label. A policy has one result for each case, or None."""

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

    def _parts(self) -> list[TextTable | str]:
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
        return [
            TextTable(
                ["policy", "score", *(case.label.replace(" ", "\nn = ") for case in cases)], rows
            ),
            f"Suite {self.suite}. Cells are mean W, or for deadlines the share of late packets.",
            "Hybrid scores 100, and higher is better. ± is a 95% interval.",
        ]

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {"format": FORMAT, "suite": self.suite, "scenario": case.name, "n": case.n}
            | csv_row(result, 2)
            | columns("score", self.scores[result.policy])
            for case, result in self._runs()
        ]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each policy and case, with the columns of `suite.csv`."""
        return as_frame(self._rows())

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The scores as bars, in a new figure or in `ax`."""
        axes = ax or new_figure(1.4 + 0.3 * len(self.scores)).subplots()
        scores, places = list(self.scores.values()), range(len(self.scores))
        arms = [[e.value - e.low for e in scores], [e.high - e.value for e in scores]]
        bars = axes.barh(places, [e.value for e in scores], xerr=arms, color="#56b4e9")
        axes.bar_label(bars, [f"{e:.1f}" for e in scores], padding=4)
        axes.axvline(100, color="grey", linewidth=1, linestyle="--", zorder=0)
        axes.set_yticks(places, [plain(label) for label in self.scores])
        axes.invert_yaxis()
        axes.margins(x=0.1)
        axes.set(xlabel="score, with 95% interval (Hybrid is 100)", title=f"Suite {self.suite}")
        return cast("Figure", axes.figure)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write `suite.json` and `suite.csv`. It never overwrites them."""
        folder = Path(folder).expanduser()
        refuse_to_overwrite(folder / name for name in FILES)
        write_atomically(folder / "suite.json", self.to_json())
        write_atomically(folder / "suite.csv", to_csv(self._rows()))
        return folder
