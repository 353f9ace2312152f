"""Run the pytest-benchmark suite, and turn its results into a table and a chart."""

import json
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from markdown_table import figure, table
from matplotlib.figure import Figure
from speed_cases import CASES, FALLBACK, LIMIT, RBL

from rbl._core.base import dense

PACKAGES = ("numpy", "scipy", "scikit-learn", "statsmodels", "accbpg", "opendp", "bayesianbandits")
HEADLINES = {
    "robust_mean: 100,000 x 100",
    "robust_regression: 100,000 x 20, 10% set to 50",
    "optimal_design: 100,000 x 50, tol 0.01",
    "Laplace.privatize: 100,000 values, secure source",
    "RobustThompson: 1,000 arms, d=20, T=1,000,000",
    "RobustThompson: 1,000 arms, d=20, T=1,000,000, equal draws",
}


def measure():
    """Return the best time of each (case, contender), and the processor's description."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "speed.json"
        suite = Path(__file__).with_name("test_speed.py")
        command = [sys.executable, "-m", "pytest", "-qrs", suite, f"--benchmark-json={output}"]
        subprocess.run(command, check=True)
        results = json.loads(output.read_text())
    seconds = {}
    for entry in results["benchmarks"]:
        key, best = (entry["group"], entry["extra_info"]["contender"]), entry["stats"]["min"]
        seconds[key] = min(seconds.get(key, best), best)
    return seconds, results["machine_info"]["cpu"]


def report(folder):
    """Return the full table and the README's, and write the chart into `folder`."""
    seconds, cpu = measure()
    rows, headlines, bars = [], [], []
    for case in CASES:
        times = [seconds.get((case.name, who)) for who in (RBL, case.peer, FALLBACK, LIMIT)]
        ours, theirs, fallback, limit = (f"{figure(1e3 * t, 3)}" if t else "-" for t in times)
        gain = times[1] and times[1] / times[0]
        ratio = describe(gain, case) if gain else "skipped"
        row = [f"`{case.call}`", case.work, case.peer, ratio]
        rows.append([*row, ours, theirs, fallback, limit])
        if gain:
            bars.append((f"{case.name}\nagainst {case.peer}", gain))
            headlines += [row] if case.name in HEADLINES else []
    draw(bars, Path(folder) / "speed.png")
    headings = ["call", "work", "peer", "rbl is"]
    times = ["rbl, ms", "peer, ms", "fallback, ms", "`X.T @ X`, ms"]
    full = f"{table(headings + times, rows, 4)}\n\n![Speed](img/speed.png)\n\n{machine(cpu)}"
    return full, table(headings, headlines, 4)


def describe(gain, case):
    if case.peer == "np.cov":
        return f"{1 / gain:.1f} times its cost"
    return (
        f"{figure(gain, 2)} times as fast" if gain >= 1 else f"{figure(1 / gain, 2)} times slower"
    )


def machine(cpu):
    versions = []
    for name in PACKAGES:
        try:
            versions.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            versions.append(f"no {name}")
    return (
        f"Measured on {cpu.get('brand_raw', platform.machine())}, {cpu['count']} cores, "
        f"{dense.instructions()}; {platform.system()}, Python {platform.python_version()}, "
        f"{', '.join(versions)}."
    )


def draw(bars, path):
    labels, gains = zip(*bars[::-1], strict=True)
    picture = Figure(figsize=(9, 1 + 0.42 * len(bars)), layout="constrained")
    axes = picture.subplots()
    colours = ["#0072B2" if gain >= 1 else "#D55E00" for gain in gains]
    axes.barh(labels, [gain - 1 for gain in gains], left=1, height=0.6, color=colours)
    for row, gain in enumerate(gains):
        axes.annotate(figure(gain, 2), (max(gain, 1), row), (5, -3), textcoords="offset points")
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="peer's time / rbl's time, one thread each")
    axes.set_xlim(min(0.2, min(gains) / 1.5), 2.5 * max(gains))
    axes.tick_params(axis="y", labelsize=8)
    picture.savefig(path, dpi=90)
