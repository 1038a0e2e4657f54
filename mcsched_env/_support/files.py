"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import contextlib
import csv
import io
import json
import math
import os
import tomllib
import uuid
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(128, 256)}


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; check the path") from None


def as_utf8(raw: bytes, source: Any) -> bytes:
    """The same text in UTF-8, with Unix line ends.

    Bytes that are no Unicode are read as Windows-1252. Keys and numbers are ASCII in every code
    page, so a wrong guess can only misspell a label.
    """
    encoding = _wide_encoding(raw)
    if encoding is not None:
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeDecodeError:
            raise ValueError(f"{source} is not a text file; save it as UTF-8 text") from None
    elif not _is_utf8(raw):
        raw = raw.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode()
    raw = raw.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    even, odd = raw[0:64:2].count(0), raw[1:64:2].count(0)
    if 4 * (even + odd) > len(raw[:64]):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(raw: bytes) -> bool:
    return raw.isascii() or len(raw.decode(errors="ignore").encode()) == len(raw)


def read_document(path: Path) -> dict[str, Any]:
    """A TOML or JSON file, whichever it holds."""
    raw = read_bytes(path)
    text = as_utf8(raw, path).decode().replace("\xa0", " ")
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    try:
        document = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    if not isinstance(document, dict):
        raise ValueError(f"{path} must hold keys and values, not a {type(document).__name__}")
    warn_if_guessed(path, raw, str(document))
    return document


def warn_if_guessed(path: Path, raw: bytes, text_used: str) -> None:
    if not (text_used.isascii() or _wide_encoding(raw) or _is_utf8(raw)):
        warnings.warn(f"{path} is not UTF-8, so its text was read as Windows-1252", stacklevel=3)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r} appears twice; keep one")
        found[key] = value
    return found


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:  # it would name the partial file, or on a full disk none
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def refuse_to_overwrite(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.exists():
            raise ValueError(
                f"{path} already exists; choose another --out (or path), or move it away"
            )


def check_writable(folder: Path) -> None:
    nearest = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ValueError(
            f"cannot write to {folder}: {nearest} is no writable folder; choose another --out"
        )


def to_json(document: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(finite_or_none(document), indent=2, allow_nan=False) + "\n"


def finite_or_none(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: finite_or_none(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite_or_none(item) for item in value]
    return value


def to_csv(rows: list[dict[str, Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, bool):
            return str(value).lower()
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if is_formula else finite_or_none(value)

    text = io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({column: cell(value) for column, value in row.items()} for row in rows)
    return text.getvalue()
