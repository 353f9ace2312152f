# This module has a C interface only: see trimming.pxd.
