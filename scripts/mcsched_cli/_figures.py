"""Curves with intervals, in which each policy keeps its look and coinciding curves stay visible."""

import io
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcsched_env import Estimate
from mcsched_env._files import write_atomically

POOLED = "pooled bound"
Curves = Mapping[str, Sequence[tuple[float, Estimate]]]

# Open markers of different shapes and sizes nest where curves coincide.
_LOOKS: dict[str, tuple[str, str, float, Any]] = {
    "dwm": ("#0072b2", "s", 10, "-"),
    "hybrid": ("#d55e00", "o", 6, (0, (5, 3))),
    "dwm-n": ("#009e73", "x", 7, ":"),
    "d-ssg": ("#56b4e9", "D", 5, "-."),
    "q-ssg": ("#cc79a7", "^", 7, "-."),
    "d-mws": ("#e69f00", "v", 8, "-"),
    "q-mws": ("#6b4c9a", "+", 8, (0, (5, 3))),
    "learned": ("#b2182b", "*", 9, "-"),
}
_OTHERS = list(
    zip(
        ("#8c564b", "#17becf", "#7f7f7f", "#bcbd22", "#e377c2", "#1b7837", "#000080"),
        "pP<>hXd",
        strict=True,
    )
)


def plain(text: str) -> str:
    """Text that Matplotlib shows as it is."""
    return text.replace("$", r"\$")


def save_curves(
    stem: Path,
    curves: Curves,
    *,
    title: str,
    x_label: str,
    y_label: str,
    formats: Sequence[str] = ("png",),
) -> None:
    """An estimate that is not finite is an unstable run. A 0 is shown by its upper limit."""
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    axes = figure.subplots()
    others = itertools.cycle((c, m, 6, line) for line in ("-", "--", ":") for c, m in _OTHERS)
    handles, labels, floor, limits_shown = [], [], math.inf, False
    for name, points in curves.items():
        unstable = [x for x, estimate in points if not math.isfinite(estimate.value)]
        shown = [(x, e) for x, e in points if math.isfinite(e.value) and e.value > 0]
        xs, values = [x for x, _ in shown], [e.value for _, e in shown]
        if name == POOLED:
            (handle,) = axes.plot(
                xs, values, color="black", linewidth=1, marker="_" if len(xs) == 1 else "", zorder=1
            )
        else:
            colour, marker, size, line = _LOOKS.get(name) or next(others)
            look: dict[str, Any] = {
                "color": colour,
                "marker": marker,
                "markersize": size,
                "fillstyle": "none",
            }
            (handle,) = axes.plot(
                xs, values, linestyle=line, linewidth=1.2, markevery=len(xs) // 40 + 1, **look
            )
            axes.vlines(
                xs,
                [e.low for _, e in shown],
                [e.high for _, e in shown],
                colour,
                linewidth=1,
                alpha=0.6,
            )
            unseen = [(x, e.high) for x, e in points if e.value == 0][:1]
            for x, high in unseen:
                axes.plot(x, high, color=colour, marker=r"$\downarrow$", markersize=9)
            limits_shown |= bool(unseen)
            floor = min([floor, *values, *(high for _, high in unseen)])
        where = (
            "" if len(unstable) == len(points) else f" at {', '.join(f'{x:g}' for x in unstable)}"
        )
        handles.append(handle)
        labels.append(plain(name) + (f" (unstable{where})" if unstable else ""))
    if floor < math.inf:
        top = max(
            e.value for points in curves.values() for _, e in points if math.isfinite(e.value)
        )
        axes.set_yscale("log")
        axes.set_ylim(floor / 4, max(top, floor) * 1.6)
    if all(float(x).is_integer() for points in curves.values() for x, _ in points):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set(xlabel=x_label, ylabel=y_label, title=plain(title))
    axes.grid(alpha=0.25)
    note = "bars: 95% intervals" + ("\n↓: never seen; upper limit" if limits_shown else "")
    legend = figure.legend(
        handles,
        ["x"] * len(labels),
        loc="outside right upper",
        title=note,
        frameon=False,
        handlelength=3,
        title_fontsize=9,
        alignment="left",
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)  # set afterwards, since a label that starts with _ would be dropped
    for kind in formats:
        image = io.BytesIO()
        figure.savefig(
            image, format=kind, dpi=130, metadata={"CreationDate": None} if kind == "pdf" else None
        )
        write_atomically(stem.with_name(f"{stem.name}.{kind}"), image.getvalue())
