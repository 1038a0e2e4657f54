"""What the importers share in reading a table: its columns' roles, its rows, and its users."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mcsched_env._data.column import Column
from mcsched_env._data.conditions import Where, conditions
from mcsched_env._data.table import Table
from mcsched_env._data.times import Times, elapsed
from mcsched_env._importing import usual
from mcsched_env._importing.summary import Summary, listed
from mcsched_env._importing.usual import Tiers
from mcsched_env._scenario.limits import MAX_SIZE
from mcsched_env._support import Array, canonical

# A column by its name or its number from 1; several in a list, or with commas between them.
Columns = str | int | Sequence[str | int] | None

_DOWN, _UP = {"dl", "downlink", "down", "d"}, {"ul", "uplink", "up", "u"}
_OTHER_WAYS = {"tx", "rx", "in", "out", "0", "1", "-1", "send", "recv", "sent", "received"}


def is_none(given: Columns) -> bool:
    """The user said that there is no such column."""
    return canonical(given) == "none" and given is not None


class Log:
    """Give columns their roles with `choose`, then `read`, and `log[role]` is a column."""

    def __init__(
        self,
        path: Path,
        expected: Iterable[tuple[Columns, Tiers]],
        where: Where,
        summary: Summary,
        wide: bool = False,
    ) -> None:
        names = []
        for given, tiers in expected:
            if given is None:
                names.append([name for tier in tiers if isinstance(tier, list) for name in tier])
            elif isinstance(given, str) and not (given.isdecimal() or is_none(given)):
                names.append([given, *given.split(",")])
        self.path, self.summary, self.table = path, summary, Table(path, names, wide)
        self.header = self.table.header
        self.roles: dict[str, list[int]] = {}
        self._conditions = [(self.header.one(c.column, "--where"), c) for c in conditions(where)]
        # The columns that the user has decided on, so that they raise no doubt.
        self.settled = {place for place, _ in self._conditions}
        self._named: set[str] = set()

    def choose(
        self, role: str, given: Columns, tiers: Tiers, needed: bool = False, several: bool = False
    ) -> None:
        flag = f"--{role}-column"
        if given is None:
            place = (self.header.need if needed else self.header.find)(*tiers, flag=flag)
            places = [] if place is None else [place]
        elif is_none(given) and not self.header.all(["none"]):
            places = []
        else:
            parts = [given] if isinstance(given, str | int) else given
            if several:
                places = [place for part in parts for place in self.header.given(part, flag)]
            else:
                places = [self.header.one(",".join(map(str, parts)), flag)]
        if given is not None:
            self._named.add(role)
        if places:
            self.roles[role] = places

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __getitem__(self, role: str) -> Column:
        return self.table[self.roles[role][0]]

    def read(self, texts: Iterable[str], hints: bool = True) -> None:
        """Read the rows that meet the conditions. The `texts` roles are kept as written.

        With `hints`, the columns of directions, cells and senders are heeded too.
        """

        def places(roles: Iterable[str]) -> list[int]:
            return [place for role in roles for place in self.roles.get(role, [])]

        extra = [usual.DIRECTION, usual.CELL, usual.RNTI, usual.SOURCE, ["date"]] if hints else []
        named = [place for names in extra for place in self.header.all(names)[:1]]
        named += [place for place, condition in self._conditions if not condition.compares]
        as_written = {*places(texts), *(set(named) - set(places(self.roles)))}
        self.table.read([*places(self.roles), *self.settled], as_written)
        roles = ", ".join(
            f"{role} = {listed([self.header.name(k) for k in chosen], 6)}"
            for role, chosen in self.roles.items()
        )
        self.summary.add(
            f"Read {self.table.rows:,} rows of {self.path.name} "
            f"({'' if self.header.present else 'no header; columns '}{roles}); skipped "
            f"{len(self.header.above)} lines above the table, and {self.table.skipped:,} empty "
            "rows or repeated headers."
        )
        for place, condition in self._conditions:
            met = condition.met(self.table[place])
            if not met.any():
                raise ValueError(
                    f"no row of {self.path} meets --where {condition}; the rows that are left have "
                    f"{listed(self.table[place].labels()[1], 12)} there, and commas join several"
                )
            self._keep(met, f"--where {condition}")
        if hints:
            self._keep_downlink()

    def _keep(self, rows: Array, reason: str) -> None:
        self.summary.add(f"  Kept {rows.sum():,} of {len(rows):,} rows, by {reason}.")
        self.table.keep(rows)

    def hint(self, names: list[str]) -> int | None:
        """A column that has one of these names, and no role."""
        used = {place for places in self.roles.values() for place in places}
        return next((place for place in self.header.all(names)[:1] if place not in used), None)

    def _keep_downlink(self) -> None:
        place = self.hint(usual.DIRECTION)
        if place is None or place in self.settled:
            return
        name, (codes, labels) = self.header.name(place), self.table[place].labels()
        ways = [label.casefold() for label in labels]
        known = _DOWN | _UP
        if _DOWN & set(ways) and _UP & set(ways) and set(ways) <= known:
            down = np.array([way in _DOWN for way in (*ways, "")])
            self._keep(down[codes], f"column {name!r}: the downlink (--where chooses others)")
        elif len(ways) > 1 and (known & set(ways) or set(ways) <= _OTHER_WAYS):
            raise ValueError(
                f"{self.path}: column {name!r} has the directions {listed(labels, 8)}; keep the "
                f'downlink with, say, --where "{name}={labels[0]}", or all with --where "{name}=*"'
            )

    def times(
        self, unit: str | None, time_format: str | None, usual: str = "s", epochs: bool = False
    ) -> Times:
        place = self.hint(["date"])
        date = None if place is None else self.table[place]
        times = elapsed(self["time"], date, unit, time_format, usual, epochs)
        if times.note:
            self.summary.add("  " + times.note)
        return times

    def users(self, may_be_one: bool = False) -> tuple[Array, list[str]]:
        """Each row's index into the users' labels; −1 if it names none.

        With `may_be_one`, the file may be the log of one phone, whatever its columns say.
        """
        if "user" not in self:
            return np.zeros(self.table.rows, np.int64), [self.path.name]
        rntis, cell = self.header.all(usual.RNTI), self.hint(usual.CELL)
        guessed = "user" not in self._named
        if guessed and rntis and self["user"].labels()[1] in ([], ["0"]):
            self.roles["user"] = rntis[:1]  # ns-3 writes 0 where it does not know the IMSI
        key = self.roles["user"]
        by_rnti = bool(set(key) & set(rntis))
        if rntis and self.header.all(["imsi"]):
            self._drop_unattached(key[-1])
        cells = [] if cell is None else self.table[cell].labels()[1]
        if cell is not None and len(cells) > 1 and by_rnti:
            key.insert(0, cell)  # an RNTI belongs to a cell
        codes, labels = self._combined(key)
        names = [self.header.name(place) for place in key]
        if may_be_one and guessed and len(labels) < 2:
            return np.zeros_like(codes), labels or [self.path.name]
        if may_be_one and guessed and by_rnti and self._follow_each_other(codes):
            self.summary.add(
                f"  Took its {len(labels):,} RNTIs for one phone, since each ends before the next "
                f'begins; --user-column "{",".join(names)}" makes them users.'
            )
            return np.zeros_like(codes), [self.path.name]
        if len(labels) > 1:
            self.summary.add(
                f"  Found {len(labels):,} users by {' and '.join(map(repr, names))}; --user-column "
                "names other columns, or none."
            )
        if cell is not None and len(cells) > 1 and len(labels) > 1 and cell not in self.settled:
            self.summary.add(
                f"  They come from {len(cells):,} cells, and now share one; "
                f'--where "{self.header.name(cell)}={cells[0]}" keeps a single cell.'
            )
        return codes, labels

    def _drop_unattached(self, place: int) -> None:
        """In ns-3, phones start as number 0, until they are attached."""
        codes, labels = self.table[place].labels()
        early = labels[:1] == ["0"] and not (codes[len(codes) // 10 + 1 :] == 0).any()
        if early and len(labels) > 1 and place not in self.settled:
            name = self.header.name(place)
            self._keep(codes != 0, f"column {name!r}: 0 is a phone that is not yet attached")

    def _follow_each_other(self, codes: Array) -> bool:
        """As the RNTIs of one phone do, which gets a new one at each handover."""
        codes = codes[codes >= 0]
        stays = np.count_nonzero(np.diff(codes)) + 1
        if "time" not in self or stays > len(np.unique(codes)) or len(codes) < 5 * stays:
            return False
        times = self["time"].cells.dropna()
        # A file sorted by user starts its clock again for each.
        return bool(
            (times if self["time"].is_numeric else times.astype(str)).is_monotonic_increasing
        )

    def _combined(self, key: list[int]) -> tuple[Array, list[str]]:
        codes, labels = self.table[key[0]].labels()
        for place in key[1:]:
            more, names = self.table[place].labels()
            pairs = np.where((codes < 0) | (more < 0), -1, codes * len(names) + more)
            codes, found = pd.factorize(pairs, sort=True)
            codes, found = codes - int(found[0] < 0), found[found >= 0].tolist()
            labels = [f"{labels[k // len(names)]}/{names[k % len(names)]}" for k in found]
        if len(labels) > MAX_SIZE:
            raise ValueError(
                f"{self.path} has {len(labels):,} users by "
                f"{listed([self.header.name(place) for place in key])}, and there can be "
                f"{MAX_SIZE:,}; check --user-column, or choose rows with --where"
            )
        return codes, labels
