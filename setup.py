"""Build the Cython kernels. RBL_SANITIZE=1 adds AddressSanitizer and bounds checks."""

import os
import re
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

CORE = Path("rbl/_core")
SANITIZE = os.environ.get("RBL_SANITIZE") == "1"
SANITIZER_FLAGS = ["-fsanitize=address", "-fno-omit-frame-pointer"] if SANITIZE else []
# Vector code is picked at run time, so there is no -march flag, and never -ffast-math.
OPTIMIZE_FLAGS = ["-O1", "-g1"] if SANITIZE else ["-O3", "-g0"]


def dependencies(source: Path) -> set[Path]:
    """Return the headers and .pxd files that `source` includes, directly or not."""
    found, waiting = set(), [source]
    while waiting:
        path = waiting.pop()
        text = path.read_text()
        headers = re.findall(r'"([\w/]+\.h)"', text)
        named = [folder / name for name in headers for folder in (CORE, path.parent)]
        for module, names in re.findall(r"from (rbl[\w.]*) cimport (\([^)]*|.*)", text):
            package = Path(*module.split("."))
            named += [package.with_suffix(".pxd")]
            named += [package / f"{name}.pxd" for name in re.findall(r"\w+", names)]
        new = {other for other in [*named, path.with_suffix(".pxd")] if other.exists()} - found
        found |= new
        waiting += new
    return found


def extension(source: Path) -> Extension:
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=[str(CORE), numpy.get_include()],
        depends=sorted(map(str, dependencies(source))),
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=[*OPTIMIZE_FLAGS, "-fno-math-errno", "-pthread", *SANITIZER_FLAGS],
        extra_link_args=["-pthread", *SANITIZER_FLAGS],
    )


setup(
    ext_modules=cythonize(
        [extension(source) for source in sorted(Path("rbl").rglob("*.pyx"))],
        build_dir="build/sanitized" if SANITIZE else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": SANITIZE,
            "initializedcheck": SANITIZE,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
