"""The regret study's pictures."""

from io import BytesIO

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import offset_copy
from PIL import Image
from regret_results import play
from regret_settings import (
    CERTIFIED,
    ELIMINATION,
    LIARS_KNOWN,
    NO_LABELS,
    PAPER,
    PLAIN,
    RANGE_CHECK,
    THOMPSON,
    UNIFORM,
)
from regret_tables import amount

NAMED_BELOW = 0.5  # the weight, as on the command line

STYLES = {
    THOMPSON: {"color": "#009E73", "marker": "o"},
    ELIMINATION: {"color": "#0072B2", "marker": "s"},
    CERTIFIED: {"color": "#56B4E9", "marker": "P"},
    PAPER: {"color": "#000000", "marker": "X"},
    PLAIN: {"color": "#D55E00", "marker": "^"},
    RANGE_CHECK: {"color": "#E69F00", "marker": "v"},
    LIARS_KNOWN: {"color": "#CC79A7", "marker": "D"},
    NO_LABELS: {"color": "#56B4E9", "marker": "P"},
    UNIFORM: {"color": "#777777", "marker": "."},
}


def dots(results, path, title, panels, names):
    """One panel per labelled setting, with a dot and a figure for each policy."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    _dots(figure, results, panels, names)
    figure.suptitle(title, fontsize=11)
    return _save(figure, path, title)


def headline(results, path, panels, names):
    """Regret, beside the verdicts on the sources in the first run of the last panel."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2.3, 1])
    _dots(left, results, panels, names)
    run = play(THOMPSON, list(panels.values())[-1], results.seeds[0])[0]
    labels, scores = np.array(run.sources.names), np.asarray(run.sources.score)
    false, named = np.isin(labels, run.liars), np.asarray(run.sources.weight) < NAMED_BELOW
    axes = right.subplots()
    for chosen, words, colour in ((~false, "honest", "#999999"), (false, "false", "#D55E00")):
        axes.plot(labels[chosen], scores[chosen], ".", color=colour, label=words)
    axes.plot(labels[named], scores[named], "o", mfc="none", mec="k", ms=8, label="named by rbl")
    axes.set_title(
        f"named: {(named & false).sum()} of {false.sum()} false, {(named & ~false).sum()} honest",
        fontsize=11,
    )
    axes.set_ylabel("score in policy.sources()")
    axes.legend(loc="center", edgecolor="none", framealpha=1, fontsize=9)
    right.supxlabel("source, in the first instance", fontsize=10)
    _tidy(axes, "y")
    title = "Liars who send only 0 or 1 pass a range check, but not a filter on their sources"
    figure.suptitle(title, fontsize=12)
    return _save(figure, path, title)


def sweep(results, folder, variable, panels, names, scale="log"):
    """One panel per label, with regret against `variable`; a panel maps its values to settings."""
    figure = Figure(figsize=(3.8 + 3.4 * len(panels), 3.5), layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    lowest = np.inf
    for axes, (label, settings) in zip(row, panels.items(), strict=True):
        for place, name in enumerate(names):
            outcomes = [results.scores(name, setting) for setting in settings.values()]
            regrets = [outcome.regret for outcome in outcomes]
            low, high = np.transpose([outcome.interval for outcome in outcomes])
            axes.plot(list(settings), regrets, label=name, ms=4, **STYLES[name])
            # Each policy's bars move a few pixels sideways, so that none hides another.
            shift = 3 * (place - (len(names) - 1) / 2)
            bars = axes.vlines(list(settings), low, high, color=STYLES[name]["color"], alpha=0.4)
            bars.set_transform(offset_copy(axes.transData, figure, x=shift, units="dots"))
            lowest = min(lowest, *regrets)
        axes.set(xscale=scale, yscale="log", xlabel=variable)
        axes.set_title(label, fontsize=11)
        axes.set_xticks(list(settings), [f"{x:,}" for x in settings], fontsize=9)
        _tidy(axes, "y")
    row[0].set_ylim(bottom=lowest / 3)
    row[0].set_ylabel("mean regret, 95% interval")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return _save(figure, folder / f"regret_{variable}.png", f"Regret against {variable}")


def _dots(figure, results, panels, names):
    row = figure.subplots(1, len(panels), sharex=True, sharey=True)
    regrets = [results.scores(name, s).regret for name in names for s in panels.values()]
    for axes, (label, setting) in zip(row, panels.items(), strict=True):
        for place, name in enumerate(names):
            outcome, colour = results.scores(name, setting), STYLES[name]["color"]
            axes.plot(outcome.interval, [place, place], color=colour, lw=2, alpha=0.5)
            axes.plot(outcome.regret, place, "o", color=colour, ms=7)
            axes.annotate(
                amount(outcome.regret),
                (outcome.interval[1], place),
                xytext=(7, 0),
                textcoords="offset points",
                va="center",
                fontsize=9,
            )
        axes.set(xscale="log", xlim=(min(regrets) / 3, max(regrets) * 60))
        axes.set_title(label, fontsize=11)
        axes.tick_params(axis="y", length=0)
        _tidy(axes, "x")
    row[0].set_yticks(range(len(names)), [_credited(name) for name in names])
    row[0].set_ylim(len(names) - 0.5, -0.5)
    figure.supxlabel(
        f"mean regret over {len(results.seeds)} instances, with 95% intervals (lower is better)",
        fontsize=10,
    )


def _credited(name):
    return f"rbl: {name}" if name in (THOMPSON, ELIMINATION, NO_LABELS) else name


def _tidy(axes, grid):
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(axis=grid, alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _save(figure, path, description):
    """Write a palette PNG, which is a third of the size, and return its Markdown link."""
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    picture = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.save(path, optimize=True)
    return f"![{description}](img/{path.name})"
