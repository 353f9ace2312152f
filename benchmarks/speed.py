"""Run the pytest-benchmark suite, and turn its results into a table and a chart.

To print some rows only, give parts of their names: speed.py "50 arms" "equal draws"
"""

import json
import platform
import subprocess
import sys
import tempfile
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from markdown_table import figure, table
from speed_cases import CASES, FALLBACK, RBL
from test_speed import turns

from rbl._core.base import dense

PACKAGES = ("numpy", "scipy", "scikit-learn", "statsmodels", "accbpg", "opendp", "bayesianbandits")
SUITE = f"{Path(__file__).with_name('test_speed.py')}::test_speed"
HEADINGS = ["call", "work", "peer", "rbl is", "rbl, ms", "peer, ms", "NumPy backend, ms"]


def measure(tests):
    """Return the best time of each (case, contender), and the processor's description."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "speed.json"
        command = [sys.executable, "-m", "pytest", "-qrs", *tests]
        subprocess.run([*command, "--benchmark-quiet", f"--benchmark-json={output}"], check=True)
        results = json.loads(output.read_text())
    seconds = {}
    for entry in results["benchmarks"]:
        key, best = (entry["group"], entry["extra_info"]["contender"]), entry["stats"]["min"]
        seconds[key] = min(seconds.get(key, best), best)
    return seconds, results["machine_info"]["cpu"]


def results(seconds):
    """Yield each case that ran, with the peer's time over rbl's and its row of the table."""
    for case in CASES:
        times = [seconds.get((case.name, who)) for who in (RBL, case.peer, FALLBACK)]
        if times[0]:
            gain = times[1] and times[1] / times[0]
            labels = [f"`{case.call}`", case.work, case.peer]
            figures = [figure(1e3 * time, 3) if time else "-" for time in times]
            yield case, gain, [*labels, describe(gain, case) if gain else "skipped", *figures]


def report(folder):
    """Return the full table and the README's, and write the chart into `folder`."""
    seconds, cpu = measure([SUITE])
    found = list(results(seconds))
    bars = [(f"{case.name}\nagainst {case.peer}", gain) for case, gain, _ in found if gain]
    draw(bars, Path(folder) / "speed.png")
    full = table(HEADINGS, [row for _, _, row in found], 4)
    headlines = table(HEADINGS[:4], [row[:4] for case, _, row in found if case.headline], 4)
    return f"{full}\n\n![Speed](img/speed.png)\n\n{machine(cpu)}", headlines


def describe(gain, case):
    if case.floor:
        return f"{figure(1 / gain, 2)} times its cost"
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
    from matplotlib.figure import Figure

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


if __name__ == "__main__":
    chosen = [
        f"{SUITE}[{name}-{who}-{turn}]"
        for name, who, turn in turns()
        if who != FALLBACK and any(part in name for part in sys.argv[1:] or [""])
    ]
    if not chosen:
        sys.exit("no case has such a name")
    seconds, _ = measure(chosen)
    print(table(HEADINGS[:-1], [row[:-1] for _, _, row in results(seconds)], 4))
