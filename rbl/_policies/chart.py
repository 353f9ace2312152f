"""Draw a summary's intervals. Importing this module imports matplotlib."""

import math
import os
import textwrap
from typing import Any, NamedTuple

from rbl._base.printable import printable

try:
    import matplotlib
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("plots need matplotlib: install it, or rbl's 'plot' extra") from error

_ACTIVE, _DROPPED = "#0072B2", "#888888"
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class Row(NamedTuple):
    name: str
    estimate: float
    low: float
    high: float
    p_best: float
    active: bool


def draw(rows: list[Row], n_arms: int, path: str | os.PathLike[str] | None, title: str) -> Figure:
    """Return a figure with one line per row, saved to `path` if there is one."""
    figure = Figure(figsize=(7.5, 1.4 + 0.32 * len(rows)), dpi=110, layout="constrained")
    axes = figure.subplots()
    known = [row for row in rows if not math.isnan(row.estimate)]
    ends = [x for row in known for x in (row.estimate, row.low, row.high) if math.isfinite(x)]
    least, most = min(ends, default=0), max(ends, default=1)
    margin = 0.05 * (most - least) or 0.05 * abs(most) or 1
    least, most = least - margin, most + margin
    beside = axes.get_yaxis_transform()
    for place, row in enumerate(rows):
        colour = _ACTIVE if row.active else _DROPPED
        if math.isnan(row.estimate):
            axes.text(0.01, place, "no estimate yet", color=_DROPPED, va="center", transform=beside)
        else:
            axes.plot([max(row.low, least), min(row.high, most)], [place, place], color=colour)
            axes.plot(row.estimate, place, "o", color=colour)
        axes.text(1.1, place, f"{row.p_best:.0%}", ha="right", va="center", transform=beside)
    axes.text(1.1, 1.01, "chance best", ha="right", va="bottom", transform=axes.transAxes)
    axes.set_yticks(range(len(rows)), [printable(row.name, 32) for row in rows], **_PLAIN)
    label = "mean reward, with its interval"
    if not all(row.active for row in rows):
        label += " (grey: no longer active)"
    if n_arms > len(rows):
        label += f"\nthe leading {len(rows)} of {n_arms:,} arms"
    axes.set(xlim=(least, most), ylim=(len(rows) - 0.5, -0.5), xlabel=label)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.grid(axis="x", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(textwrap.fill(printable(title, 240), 80), fontsize="medium", **_PLAIN)
    if path is not None:
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(path)
    return figure
