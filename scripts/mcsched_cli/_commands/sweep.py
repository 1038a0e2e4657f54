from pathlib import Path
from typing import Annotated

import typer

from mcsched_cli._options import POLICIES_HELP, ClusterFlag, JobsFlag, split


def sweep(
    file: Annotated[
        Path | None, typer.Argument(help="A TOML file with the grid; flags replace its keys.")
    ] = None,
    scenario: Annotated[
        str | None, typer.Option("--scenario", "--scenarios", help="Names or files.")
    ] = None,
    n: Annotated[
        str | None, typer.Option("--n", "--sizes", help="Sizes, such as 10,20,50.")
    ] = None,
    load: Annotated[
        str | None, typer.Option("--load", "--loads", help="Loads, such as 0.8,0.9.")
    ] = None,
    policies: Annotated[str | None, typer.Option(help=POLICIES_HELP)] = None,
    seeds: Annotated[
        str | None, typer.Option("--seeds", "--seed", help="Seeds, such as 0,1,2.")
    ] = None,
    slots: Annotated[float | None, typer.Option(help="Slots in each cell; by default 1e6.")] = None,
    threshold: Annotated[int | None, typer.Option(help="The b of P(W > b); by default 2.")] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Run again with the same folder to resume.")
    ] = Path("results/sweep"),
    cluster: ClusterFlag = None,
    jobs: JobsFlag = None,
) -> None:
    """Run a grid of scenarios, sizes, loads, policies and seeds."""
    from mcsched_cli._cells import refuse_failures, run_cells
    from mcsched_cli._console import says_when_compiling
    from mcsched_cli._grid import read_grid
    from mcsched_cli._sweep_report import claim_folder, save_figures, save_table

    flags = {
        "scenarios": None if scenario is None else split("--scenario", scenario, str),
        "sizes": None if n is None else split("--n", n, int),
        "loads": None if load is None else split("--load", load, float),
        "policies": None if policies is None else split("--policies", policies, str),
        "seeds": None if seeds is None else split("--seeds", seeds, int),
    }
    settings, cells = read_grid(file, flags | {"slots": slots, "threshold": threshold})
    claim_folder(out, settings, cells)
    with says_when_compiling():
        outcomes = run_cells([cell.job for cell in cells], out, cluster, jobs)
    save_table(out, cells, outcomes, settings["threshold"])
    save_figures(out, cells, outcomes, settings["threshold"])
    print(f"Saved in {out}: sweep.csv, figures/, cells/")
    refuse_failures(outcomes)
