# This module has a C interface only: see cloud.pxd.
