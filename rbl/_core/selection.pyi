# This module has a C interface only: see selection.pxd.
