"""The `mcsched` command. Commands import what they need when they run, so `--help` is quick."""

from mcsched_cli._app import main

__all__ = ["main"]
