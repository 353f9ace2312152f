"""Build an extension against the installed rbl: python setup.py build_ext --inplace"""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import setup

import rbl

# Cython finds rbl/kernels.pxd on sys.path. The explicit folder also serves an editable install.
setup(ext_modules=cythonize("sensors.pyx", include_path=[str(Path(rbl.__file__).parents[1])]))
