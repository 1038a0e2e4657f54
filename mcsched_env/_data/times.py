"""Timestamps, as whole nanoseconds from the earliest."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from mcsched_env._data.column import Column
from mcsched_env._data.table import Table
from mcsched_env._support import Array, brief, choose, positive

MISSING = -1
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049
_UNITS = {"d": 86_400 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_FORMATS = ("ISO8601", "%Y.%m.%d_%H.%M.%S")


def duration(field: str, given: float | str) -> int:
    """Seconds, or a text such as "10ms", in nanoseconds."""
    found = re.fullmatch(r"([\d.eE+-]+)\s*([mun]?s)?", str(given).strip().lower().replace("µ", "u"))
    try:
        value = float(found[1]) * _UNITS[found[2] or "s"] if found else None
    except ValueError:
        value = None
    if value is None or value < 1:
        raise ValueError(f"{field} must be a time such as 1ms, 0.5s or 125us, not {brief(given)}")
    return round(positive(f"{field} in nanoseconds", value, 1e18))


def elapsed(table: Table, unit: str | None, time_format: str | None) -> Array:
    """The table's "time", and MISSING where it is empty. Numbers count in `unit`, or seconds."""
    column = table["time"]
    if time_format is None and column.is_numeric:
        return _from_numbers(column, unit)
    codes, texts = column.texts()
    first = texts[texts != ""].head(1)
    if time_format is None and first.str.fullmatch(r"[\d., '’eE+]+").all():
        return _from_numbers(column, unit)
    if time_format is not None or not first.str.match(r"\d{1,2}:\d\d").all():
        return _from_dates(column, codes, texts, time_format)
    days = "2000-01-01"  # these are times of day
    if "date" in table:
        day_codes, day_texts = table["date"].texts()
        days = day_texts.to_numpy()[day_codes]
    texts = texts.to_numpy()[codes]
    codes, joined = pd.factorize(np.where((texts == "") | (days == ""), "", days + (" " + texts)))
    times = _from_dates(column, codes, pd.Series(joined, dtype=object), None)
    if "date" not in table:
        latest = np.maximum.accumulate(times)
        column.refuse(
            (times != MISSING) & (latest - times > _UNITS["d"] / 2),
            "seems to be after midnight; add a column `date`",
        )
    return times


def _from_numbers(column: Column, unit: str | None) -> Array:
    scale, values = _UNITS[choose("time unit", unit or "s", _UNITS)], column.numbers()
    column.refuse(np.isinf(values), "is not a time")
    if unit is None:
        column.refuse(
            values > 1e11,
            "is too large for seconds; set the time unit to ms, us or ns, or give the time format",
        )
        if not ((values < _SPREADSHEET_DAYS[0]) | (values > _SPREADSHEET_DAYS[1])).any():
            column.refuse(
                values > 0, "could be seconds, or a spreadsheet's days; set the time unit to s or d"
            )
    if column.cells.dtype == np.int64 and np.ptp(values) * scale < 4e18:  # exact, unlike floats
        return (column.cells - column.cells.min()).to_numpy() * scale
    present = ~np.isnan(values)
    if not present.any():
        return np.full(len(values), MISSING)
    offsets = np.where(present, values - values[present].min(), 0) * scale
    column.refuse(offsets > 4e18, "is over a century after the earliest time; set the time unit")
    # Round off the binary noise, or a packet on a slot's edge could fall in the slot before.
    noise = 2 * scale * np.spacing(np.abs(values[present]).max() + 1)
    step = 10**6 if scale == _UNITS["d"] else 10 ** max(0, int(np.ceil(np.log10(noise))))
    return np.where(present, np.round(offsets / step).astype(np.int64) * step, MISSING)


def _from_dates(column: Column, codes: Array, texts: Any, time_format: str | None) -> Array:
    present = (texts != "").to_numpy()
    first = texts[present].iloc[0] if present.any() else ""
    readings, fewest_bad = [], None
    for candidate in [time_format] if time_format else _candidates(first):
        times = pd.to_datetime(texts, format=candidate, errors="coerce", utc=True)
        bad = times.isna().to_numpy() & present
        if not bad.any():
            offsets = (times - times.min()).fillna(pd.Timedelta(0)).to_numpy("timedelta64[ns]")
            readings.append(np.where(present, offsets.astype(np.int64), MISSING))
        elif fewest_bad is None or bad.sum() < fewest_bad.sum():
            fewest_bad = bad
    fix = 'give the time format, such as "%d/%m/%Y %H:%M:%S"'
    if not readings:
        raise column.error(
            np.asarray(fewest_bad)[codes].argmax(), f"is not a time that can be read; {fix}"
        )
    for other in readings[1:]:
        column.refuse(
            (other != readings[0])[codes], f"could have its day or its month first; {fix}"
        )
    return readings[0][codes]


def _candidates(example: str) -> list[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        orders = (False,) if re.match(r"\d{4}", example) else (False, True)
        guesses = [guess_datetime_format(example, dayfirst=order) for order in orders]
    return list(dict.fromkeys([*_FORMATS, *filter(None, guesses)]))
