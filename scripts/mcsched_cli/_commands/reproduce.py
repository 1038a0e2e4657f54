from pathlib import Path
from typing import Annotated

import typer

from mcsched_cli._options import ClusterFlag, JobsFlag, SeedFlag


def reproduce(
    full: Annotated[bool, typer.Option("--full", help="The paper's 1e7 slots a point.")] = False,
    slots: Annotated[float | None, typer.Option(help="Slots a point; by default 1e6.")] = None,
    seed: SeedFlag = 0,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Run again with the same folder to resume.")
    ] = Path("results/reproduce"),
    cluster: ClusterFlag = None,
    jobs: JobsFlag = None,
) -> None:
    """Make the paper's three figures, and test its empirical claims."""
    from mcsched_cli import _claims, _paper
    from mcsched_cli._cells import refuse_failures, run_cells
    from mcsched_cli._console import says_when_compiling
    from mcsched_cli._sweep_report import claim_folder, save_table
    from mcsched_env._checks import whole
    from mcsched_env._files import write_atomically
    from mcsched_env._scenario.limits import MAX_SLOTS

    if full and slots is not None:
        raise ValueError("--full is --slots 1e7; give one of the two")
    count = whole("slots", 10**7 if full else 10**6 if slots is None else slots, 1, MAX_SLOTS)
    cells = _paper.paper_cells(count, whole("seed", seed, 0))
    claim_folder(out, {"slots": count, "seeds": [seed]}, cells)
    with says_when_compiling():
        outcomes = run_cells([cell.job for cell in cells], out, cluster, jobs)
    save_table(out, cells, outcomes, _paper.THRESHOLD)
    runs = _paper.by_name(cells, refuse_failures(outcomes))
    _paper.save_paper_figures(out / "figures", runs)
    rows = _claims.claims(runs)
    write_atomically(out / "claims.md", _claims.as_markdown(rows))
    for claim, measured, holds in rows:
        print(f"{claim}\n    {measured}" + ("" if holds == "-" else f"\n    Holds: {holds}"))
    print(f"\nSaved in {out}: figures/, claims.md, sweep.csv, cells/")
