# This module has a C interface only: see pursuit.pxd.
