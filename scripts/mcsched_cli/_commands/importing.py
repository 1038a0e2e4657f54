from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="Turn measurements into a scenario file.",
    rich_markup_mode=None,
)

Out = Annotated[
    Path, typer.Option(metavar="FILE", help="The scenario file to write, ending in .toml.")
]
Column = Annotated[str | None, typer.Option(metavar="NAME", help="If not one of the usual names.")]
Unit = Annotated[
    str | None, typer.Option(help="Of numeric timestamps: s (default), ms, us, ns or d.")
]
TimeFormat = Annotated[str | None, typer.Option(help="Of dates, such as %d/%m/%Y %H:%M:%S.")]
Servers = Annotated[int | None, typer.Option(help="By default as many as users.")]
Base = Annotated[
    str | None,
    typer.Option(metavar="NAME|FILE", help="The scenario that gives what was not measured."),
]
Load = Annotated[
    float | None, typer.Option(help="Scale the arrivals; made-up ones default to 0.8.")
]


def _run(importer: str, flags: dict[str, Any]) -> None:
    """Each command's flags are its importer's arguments."""
    from mcsched_cli._console import introduce
    from mcsched_env import importers

    imported = getattr(importers, importer)(**flags)
    print("\n".join(imported.notes))
    introduce(imported.scenario)
    print(f"Saved {imported.path}. Next: mcsched compare --scenario {imported.path}")


@app.command()
def packets(
    log: Annotated[Path, typer.Argument(help="CSV with a time and a user in each row.")],
    out: Out,
    slot_length: Annotated[str, typer.Option(help="Such as 1ms, or 0.5 for seconds.")],
    time_column: Column = None,
    user_column: Column = None,
    size_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="Without it, a row is one packet.")
    ] = None,
    packet_size: Annotated[float, typer.Option(help="The size that counts as one packet.")] = 1,
    time_unit: Unit = None,
    time_format: TimeFormat = None,
    servers: Servers = None,
    base: Base = None,
    load: Load = None,
) -> None:
    """A packet log with timestamps becomes an arrivals trace."""
    _run("import_packets", locals())


@app.command()
def ratios(
    table: Annotated[
        Path, typer.Argument(help="CSV with a receiver, a channel and a ratio in each row.")
    ],
    out: Out,
    source: Annotated[
        str | None, typer.Option(help="The sender that is the base station; by default the first.")
    ] = None,
    source_column: Column = None,
    user_column: Column = None,
    channel_column: Column = None,
    ratio_column: Column = None,
    percent: Annotated[bool, typer.Option("--percent", help="Ratios run from 0 to 100.")] = False,
    min_ratio: Annotated[
        float, typer.Option(help="Leave out users with a lower mean ratio.")
    ] = 0.05,
    absent_as_zero: Annotated[
        bool,
        typer.Option("--absent-as-zero", help="The log omits rounds in which nothing arrived."),
    ] = False,
    base: Base = None,
    load: Load = None,
) -> None:
    """Delivery ratios by link and channel become a q matrix."""
    _run("import_ratios", locals())


@app.command()
def cqi(
    logs: Annotated[
        list[Path], typer.Argument(help="One CSV for each user, with a time and a CQI in each row.")
    ],
    out: Out,
    time_column: Column = None,
    cqi_column: Column = None,
    time_unit: Unit = None,
    time_format: TimeFormat = None,
    interval: Annotated[
        str, typer.Option(help="The time that one row of the trace covers.")
    ] = "1s",
    max_gap: Annotated[
        int, typer.Option(help="Longer runs of intervals with no CQI are cut out.")
    ] = 10,
    hold: Annotated[int, typer.Option(help="The slots that each row lasts.")] = 1,
    rate_scale: Annotated[float, typer.Option(help="Packets a slot for one bit a symbol.")] = 1,
    servers: Servers = None,
    base: Base = None,
    load: Load = None,
) -> None:
    """One CQI log for each user becomes a trace of multi-rate links."""
    _run("import_cqi", locals())
