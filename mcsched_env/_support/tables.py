"""Tables for people to read, in a terminal and in a notebook. Cells are always plain text."""

import html
import io
import sys
from collections.abc import Sequence
from dataclasses import dataclass

NOTHING = "-"


@dataclass(frozen=True)
class TextTable:
    """Numbers are set to the right, and never cut short. A table of `words` may wrap."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: bool = False

    def text(self, width: int = 400) -> str:
        from rich import box  # slow to import, and most runs print no table
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for place, title in enumerate(self.header):
            table.add_column(Text(title), justify="left" if self.words or place == 0 else "right")
        for row in self.rows:
            table.add_row(*(Text(_printable(cell)) for cell in row))
        page = _Page()
        Console(file=page, width=width, force_terminal=False, force_jupyter=False).print(table)
        return page.getvalue()

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            padded = [*cells, *[""] * (len(self.header) - len(cells))]
            inner = "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in padded)
            return f"<tr>{inner}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"

    __str__ = text


class Printable:
    """Shows its `_parts`, which are tables and lines of text, wherever it is printed."""

    def _parts(self) -> Sequence[TextTable | str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(map(str, self._parts())).rstrip("\n")

    def _repr_html_(self) -> str:
        parts = (p.html() if isinstance(p, TextTable) else _paragraph(p) for p in self._parts())
        # The classes keep Jupyter from reading a user's $ as the start of a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class _Page(io.StringIO):
    """Has the terminal's encoding, so that rules are drawn in characters that it can show."""

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return getattr(sys.stdout, "encoding", None) or "utf-8"


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _escaped(text: str) -> str:
    return html.escape(_printable(text))


def _paragraph(text: str) -> str:
    return f"<p>{_escaped(text.strip())}</p>"
