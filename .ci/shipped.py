"""Check that an sdist holds every source, and a wheel every module: shipped.py SDIST WHEEL"""

import re
import sys
import tarfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def sources(*patterns):
    paths = (path for pattern in patterns for path in (ROOT / "rbl").rglob(pattern))
    return {path.relative_to(ROOT).as_posix() for path in paths}


with tarfile.open(sys.argv[1]) as sdist, zipfile.ZipFile(sys.argv[2]) as wheel:
    in_sdist = {name.partition("/")[2] for name in sdist.getnames()}
    # An extension module stands for the file that it was compiled from.
    in_wheel = {re.sub(r"\..*\.so$", ".pyx", name) for name in wheel.namelist()}
modules = sources("*.py", "*.pyi", "*.pyx", "py.typed", "kernels.pxd")
missing = [f"the sdist lacks {name}" for name in (modules | sources("*.pxd", "*.h")) - in_sdist]
missing += [f"the wheel lacks {name}" for name in modules - in_wheel]
sys.exit("\n".join(sorted(missing)) or None)
