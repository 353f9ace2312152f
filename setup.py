"""Build the Cython kernels. RBL_SANITIZE=1 adds AddressSanitizer and bounds checks."""

import os
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

HEADERS = sorted(Path("rbl/_core").glob("*.h"))
SANITIZE = os.environ.get("RBL_SANITIZE") == "1"
SANITIZER_FLAGS = ["-fsanitize=address", "-fno-omit-frame-pointer"] if SANITIZE else []
# Vector code is picked at run time, so there is no -march flag, and never -ffast-math.
OPTIMIZE_FLAGS = ["-O1", "-g1"] if SANITIZE else ["-O3", "-g0"]


def extension(source: Path) -> Extension:
    return Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        include_dirs=["rbl/_core", numpy.get_include()],
        depends=[str(header) for header in HEADERS if header.name in source.read_text()],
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
