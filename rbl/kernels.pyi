# This module has a C interface only: see kernels.pxd.
