"""Imports and cimports point down the layers, and never form a cycle."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "rbl"

# From the top. A module imports from its own part of the package, or from a lower layer.
LAYERS = [
    {"__main__"},
    {"_cli"},
    {"simulation", "sklearn"},
    {"__init__", "checks", "kernels"},
    {"_policies", "_config"},
    {"_evidence"},
    {"_estimators"},
    {"_backend"},
    {"_core", "_fallback"},
    {"_base"},
]
DEPTHS = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
CLIENTS = {"_cli", "simulation", "sklearn"}
# Cython's import statements are Python's, apart from the keyword.
STATEMENT = re.compile(
    r"^[ \t]*(from \S+ c?import (?:\([^)]*\)|.*)|c?import [\w.]+(?: as \w+)?(?:, [\w.]+)*$)",
    re.MULTILINE,
)


def names_used(path, package):
    """Yield the dotted names that a file imports, or reaches as attributes of `rbl`."""
    text = path.read_text()
    if path.suffix in (".pyx", ".pxd"):
        text = "\n".join(STATEMENT.findall(text)).replace("cimport", "import")
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            module = ".".join(filter(None, [*start, node.module]))
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "rbl":
            yield f"rbl.{node.attr}"


def read_package(folder):
    """Map each module to the names of rbl's that it uses. A .pxd or .pyi is part of its module."""
    uses = {}
    for path in sorted(folder.rglob("*")):
        if path.suffix in (".py", ".pyi", ".pyx", ".pxd"):
            package = ("rbl", *path.relative_to(folder).parent.parts)
            module = ".".join([*package, path.stem]).removesuffix(".__init__")
            names = {name for name in names_used(path, package) if name.split(".")[0] == "rbl"}
            uses.setdefault(module, set()).update(names)
    return uses


def imports(uses):
    """Map each module to the other modules that hold its names."""

    def home(name):
        return name if name in uses else home(name.rpartition(".")[0])

    return {module: set(map(home, names)) - {module} for module, names in uses.items()}


def part(name):
    return [*name.split("."), "__init__"][1]


def upward(uses):
    return [
        (module, target)
        for module, targets in imports(uses).items()
        for target in sorted(targets)
        if part(target) != part(module) and DEPTHS[part(target)] <= DEPTHS[part(module)]
    ]


def private(uses):
    return [
        (module, name)
        for module, names in uses.items()
        for name in sorted(names)
        if part(module) in CLIENTS and part(name) != part(module) and re.search(r"\._(?!_)", name)
    ]


def cycle(uses):
    try:
        TopologicalSorter(imports(uses)).prepare()
    except CycleError as error:
        return error.args[1]
    return []


@pytest.fixture(scope="module")
def uses():
    return read_package(PACKAGE)


def test_every_part_has_a_layer(uses):
    assert set(map(part, uses)) == set(DEPTHS)


def test_imports_point_down_and_the_twins_do_not_use_the_kernels(uses):
    assert upward(uses) == []


def test_the_simulation_the_command_and_sklearn_use_only_public_names(uses):
    assert private(uses) == []


def test_there_is_no_import_cycle(uses):
    assert cycle(uses) == []


@pytest.mark.parametrize(
    ("check", "file", "text"),
    [
        (upward, "_base/a.py", "def f():\n    import rbl"),
        (upward, "_fallback/a.py", "from .._core import b"),
        (upward, "_core/a.pyx", "from rbl._fallback.c import d"),
        (private, "simulation/a.py", "from rbl._core.b import f"),
        (private, "sklearn.py", "import rbl\nrbl._core"),
        (cycle, "_core/a.pxd", "from rbl._core.b cimport (\n    f,\n)"),
        (cycle, "_core/a.pyx", "cimport rbl._core.b as b"),
    ],
)
def test_a_planted_fault_is_found(tmp_path, check, file, text):
    def write(name, content):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)

    write("__init__.py", "")
    write("_fallback/c.py", "")
    write("_core/a.pyx", "")
    write("_core/b.pyx", "from rbl._core cimport a")
    assert not check(read_package(tmp_path))
    write(file, text)
    assert check(read_package(tmp_path))
