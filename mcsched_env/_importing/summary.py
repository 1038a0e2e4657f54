"""The lines that tell what an importer read, assumed, cut and stored."""

import json
from collections.abc import Sequence

WARNING = "Warning: "
USERS = "Users 0 up are: "


class Summary:
    def __init__(self) -> None:
        self.lines: list[str] = []

    def add(self, line: str) -> None:
        self.lines.append(line)

    def users(self, labels: Sequence[str]) -> None:
        self.add(users_line(labels))

    def warn(self, line: str) -> None:
        """For what is probably a mistake. It becomes a Python warning too, if the import ends."""
        self.add(WARNING + line)


def users_line(labels: Sequence[str]) -> str:
    return f"{USERS}{listed(labels)}."


def listed(labels: Sequence[str], most: int | None = None) -> str:
    shown = ", ".join(json.dumps(label, ensure_ascii=False) for label in labels[:most])
    return shown + (f" and {len(labels) - most:,} more" if most and len(labels) > most else "")
