"""Measure, and rewrite the generated parts of the docs: report.py speed scaling accuracy

A part lies between `<!-- name -->` and `<!-- /name -->` in a page of the manual, and its text is
`table()` of the module of that name in this folder. A word chooses every part whose name starts
with it. Each is written as soon as it is measured, and one that fails does not stop the others.
"""

import argparse
import importlib
import re
import sys
import time
import traceback
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "img"


def parts():
    """Return the page of each part that a module generates."""
    return {
        name: page
        for page in sorted((ROOT / "docs").glob("*.md"))
        for name in re.findall(r"^<!-- (\w+) -->$", page.read_text(), re.MULTILINE)
        if Path(__file__).with_name(f"{name}.py").exists()
    }


def replace(page, part, text):
    pattern = re.compile(rf"(<!-- {part} -->\n).*?(<!-- /{part} -->)", re.DOTALL)
    content, found = pattern.subn(lambda m: f"{m[1]}{text.strip()}\n{m[2]}", page.read_text())
    if found != 1:
        raise ValueError(f"{page.name} must have exactly one part named {part}")
    page.write_text(content)


def rewrite(page, name):
    module = importlib.import_module(name)
    if name == "speed":
        full, headlines = module.report(IMAGES)
        replace(page, name, full)
        replace(ROOT / "README.md", name, headlines)
    elif name == "regret":
        replace(page, name, module.report(IMAGES))
    else:
        replace(page, name, module.table())


def main(arguments=None):
    pages, failed = parts(), []
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="+", help=f"the start of any of: {', '.join(pages)}")
    words = parser.parse_args(arguments).words
    for word in words:
        if not any(name.startswith(word) for name in pages):
            parser.error(f"no part starts with {word!r}; there are {', '.join(pages)}")
    for name in dict.fromkeys(name for word in words for name in pages if name.startswith(word)):
        start = time.perf_counter()
        try:
            rewrite(pages[name], name)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        else:
            print(f"Wrote {name} in {pages[name].name} after {time.perf_counter() - start:.0f} s")
    if failed:
        sys.exit(f"These failed, and their text is as it was: {', '.join(failed)}")


if __name__ == "__main__":
    main()
