"""Find the header and the columns of a CSV file, however it was saved."""

import csv
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcsched_env._data.column import Column
from mcsched_env._support import as_utf8, canonical, read_bytes, unknown, warn_if_guessed

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # lines
_MAX_BYTES = 2 << 30


class Table:
    """`table[role]` is the column that has one of the names given for that role."""

    def __init__(
        self,
        path: Path,
        required: Mapping[str, Sequence[str]],
        optional: Mapping[str, Sequence[str]] | None = None,
        text: Sequence[str] = (),
    ) -> None:
        """The `text` roles are kept as written: as numbers, 1.10 would be 1.1."""
        self.path = path
        stored = _unzipped(path)
        raw = as_utf8(stored, path)
        self.lines_above, start, self._separator, self._header = self._find_header(raw, required)
        places = {
            role: self._place(names)
            for role, names in (dict(required) | dict(optional or {})).items()
        }
        self._places = {role: place for role, place in places.items() if place is not None}
        frame = self._parse(raw[start:], [self._places[role] for role in text if role in self])
        blank = self._blank_rows(frame)
        self.skipped = int(blank.sum())
        self._frame = frame[~blank] if self.skipped else frame
        self.rows = len(self._frame)
        if self.rows == 0:
            raise ValueError(f"{path} has a header and no rows; check that it was saved whole")
        self._refuse_extra_fields()
        if not raw.isascii():
            used = self._frame[list(set(self._places.values()))].select_dtypes(exclude="number")
            warn_if_guessed(path, stored, "".join(map(str, pd.unique(used.to_numpy().ravel()))))

    def __contains__(self, role: str) -> bool:
        return role in self._places

    def __getitem__(self, role: str) -> Column:
        place = self._places[role]
        return Column(self.path, self._header[place], self._frame[place], self._separator)

    def _find_header(
        self, raw: bytes, required: Mapping[str, Sequence[str]]
    ) -> tuple[int, int, str, list[str]]:
        start, best, best_score = 0, (0, [""]), (0, 0)
        for number, line in enumerate(raw[: 1 << 22].split(b"\n", _HEADER_WITHIN)[:_HEADER_WITHIN]):
            start += len(line) + 1
            text = line[:100_000].decode(errors="replace").lstrip("#\ufeff")
            for separator in _SEPARATORS:
                stripped = text.strip() if separator == " " else text
                cells = next(csv.reader([stripped], delimiter=separator, skipinitialspace=True), [])
                cells = [cell.strip() for cell in cells]
                spelled = {canonical(cell) for cell in cells}
                found = sum(
                    any(canonical(name) in spelled for name in names) for names in required.values()
                )
                # A title such as "packets per user and slot" is not a header: numbers follow one.
                if found == len(required) and (
                    separator != " " or _fits_next_line(raw, start, len(cells))
                ):
                    return number, start, separator, cells
                score = (found, len(cells)) if separator != " " and text[:1] != "{" else (0, 0)
                if score > best_score:
                    best, best_score = (number, cells), score
        spelled = {canonical(cell) for cell in best[1]}
        missing = [names for names in required.values() if not spelled & set(map(canonical, names))]
        if best_score[1] < 2 or not missing:
            wanted = ",".join(names[0] for names in required.values())
            raise ValueError(f"{self.path} has no header; add the line {wanted} above the rows")
        raise ValueError(
            f"{self.path}, line {best[0] + 1}: {unknown('column', missing[0][0], best[1][:40])}; "
            "add a header that names it, or say which column to use"
        )

    def _place(self, names: Sequence[str]) -> int | None:
        for name in names:
            places = [
                k for k, cell in enumerate(self._header) if canonical(cell) == canonical(name)
            ]
            if len(places) > 1:
                raise ValueError(
                    f"{self.path}, line {self.lines_above + 1}: two columns are named {name!r}; "
                    "rename one"
                )
            if places:
                return places[0]
        return None

    def _parse(self, body: bytes, text: list[int]) -> Any:
        """The rows, indexed by their line numbers."""
        # Where commas may be decimal marks, 1.000 may be a thousand: keep the text to look at.
        doubtful = self._separator != "," and re.search(rb"\d\.\d{3}(?![\d.])", body) is not None
        if b"#" in body or b"```" in body:
            # Comments and code fences. A row may start with #DIV/0! or the label #1, and stays.
            body = re.sub(rb"(?m)^(#+ .*|#[^,;|\t\n]*|```\w*)$", b"", body)
        for spare in (1, 32):
            names = range(len(self._header) + spare)
            # pandas takes the width from the first row, and only complains of later ones.
            first = self._separator.join("0" * len(names)) + "\n"
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                    frame = pd.read_csv(
                        io.BytesIO(first.encode() + body),
                        sep=r"\s+" if self._separator == " " else self._separator,
                        header=None,
                        names=names,
                        dtype=dict.fromkeys(self._places.values() if doubtful else text, object),
                        skip_blank_lines=False,
                        skipinitialspace=True,
                        keep_default_na=False,
                        na_values=[""],
                    )
            except pd.errors.ParserError as error:
                found = re.search(r"(line|row) (\d+)", str(error))
                line = self.lines_above + (int(found[2]) + (found[1] == "row") if found else 2)
                continue
            frame.index += self.lines_above + 1
            return frame.iloc[1:]
        raise ValueError(
            f"{self.path}, line {line}: too many fields, or a quote that never closes; mend that "
            "line"
        )

    def _blank_rows(self, frame: Any) -> Any:
        """Rows with none of the wanted cells, and headers repeated where files were joined."""
        blank = np.ones(len(frame), bool)
        for place in self._places.values():
            cells = frame[place]
            empty = cells.isna().to_numpy()
            if not pd.api.types.is_numeric_dtype(cells):
                codes, texts = pd.factorize(cells)
                name = canonical(self._header[place])
                nothing = pd.Series(texts).astype(str).str.strip("\ufeff \t\xa0").str.lower()
                nothing = nothing.str.replace(r"[_ ]", "-", regex=True).isin(["", name])
                empty = np.append(nothing.to_numpy(), True)[codes]
            blank &= empty
        return blank

    def _refuse_extra_fields(self) -> None:
        named = max(k for k, cell in enumerate(self._header) if cell) + 1
        extra = self._frame.iloc[:, named:].notna().any(axis=1)
        if extra.any():
            raise ValueError(
                f"{self.path}, line {extra.idxmax()}, column {named + 1}: more fields than the "
                "header has; quote any value that holds the separator, or name the column"
            )


def _fits_next_line(raw: bytes, start: int, cells: int) -> bool:
    following = raw[start : start + 10_000].lstrip().split(b"\n")[0].split()
    return len(following) == cells and any(field[:1].isdigit() for field in following)


def _unzipped(path: Path) -> bytes:
    raw = read_bytes(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive; save the table as CSV")
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(_MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}); copy it again") from None
    if len(raw) > _MAX_BYTES:
        raise ValueError(f"{path} holds more than 2 GiB of text; cut it, or save it as .npy")
    return raw
