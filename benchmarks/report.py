"""Measure, and rewrite the generated parts of the docs: report.py speed scaling accuracy regret"""

import argparse
import re
from pathlib import Path

import accuracy_design
import accuracy_mean
import accuracy_regression
import regret
import scaling
import speed

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "img"
PAGE = "docs/benchmarks.md"


def replace(page, part, text):
    path = ROOT / page
    pattern = re.compile(rf"(<!-- {part} -->\n).*?(<!-- /{part} -->)", re.DOTALL)
    content, found = pattern.subn(lambda m: f"{m[1]}{text.strip()}\n{m[2]}", path.read_text())
    if found != 1:
        raise ValueError(f"{page} must have exactly one part named {part}")
    path.write_text(content)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["speed", "scaling", "accuracy", "regret"])
    parts = parser.parse_args().parts
    IMAGES.mkdir(exist_ok=True)
    if "speed" in parts:
        full, headlines = speed.report(IMAGES)
        replace(PAGE, "speed", full)
        replace("README.md", "speed", headlines)
    if "scaling" in parts:
        replace(PAGE, "scaling", scaling.report())
    if "accuracy" in parts:
        for module in (accuracy_mean, accuracy_regression, accuracy_design):
            replace(PAGE, module.__name__, module.table())
    if "regret" in parts:
        replace("docs/regret.md", "regret", regret.report(IMAGES))


if __name__ == "__main__":
    main()
