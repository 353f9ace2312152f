"""Draw a study. Importing this module imports matplotlib."""

import os
import textwrap
from itertools import cycle
from typing import Any

from rbl.checks import printable
from rbl.simulation._outcome import Outcome
from rbl.simulation._types import Integers

try:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, NullFormatter
except ImportError as error:
    raise ImportError("plots need matplotlib: install it, or rbl's 'plot' extra") from error

# Okabe and Ito's palette. The dashes tell apart curves that coincide.
_COLOURS = ("#0072B2", "#009E73", "#D55E00", "#222222", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw(
    outcomes: dict[str, Outcome], pulls: Integers, path: str | os.PathLike[str] | None, title: str
) -> Figure:
    """Return a figure of regret and surviving arms, saved to `path` if there is one."""
    figure = Figure(figsize=(10, 4.4), dpi=110, layout="constrained")
    regret, arms = figure.subplots(1, 2, sharex=True)
    lines = []
    for outcome, colour, dash in zip(outcomes.values(), cycle(_COLOURS), cycle(_DASHES)):
        lines += regret.plot(pulls, outcome.curve, dash, color=colour)
        regret.fill_between(pulls, outcome.low, outcome.high, color=colour, alpha=0.15, lw=0)
        arms.plot(pulls, outcome.active, dash, color=colour, drawstyle="steps-post")

    shown = [o.curve[o.curve > 0] for o in outcomes.values() if o.regret > 0]
    if shown:
        regret.set_yscale("log")
        # An interval that reaches zero must not stretch the axis.
        regret.set_ylim(bottom=min(curve[0] for curve in shown) / 2)
    seeds = len(outcome.runs)
    regret.set_ylabel(f"regret (mean of {seeds} seeds, 95% interval)" if seeds > 1 else "regret")
    arms.set_ylabel("surviving arms")
    arms.set_ylim(0, 1.05 * max(outcome.active.max() for outcome in outcomes.values()))
    arms.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    for axes in (regret, arms):
        axes.set(xscale="log", xlabel="pulls", xlim=(1, max(10, pulls[-1])))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)

    # Names are set afterwards, because a legend drops those that start with an underscore.
    legend = figure.legend(
        lines, ["name"] * len(lines), loc="outside lower center", ncols=4, frameon=False
    )
    for text, name in zip(legend.get_texts(), outcomes, strict=True):
        text.set(text=printable(str(name), 32), **_PLAIN)
    if title:
        figure.suptitle(textwrap.fill(printable(title, 330), 110), fontsize="medium", **_PLAIN)
    if path is not None:
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(path)
    return figure
