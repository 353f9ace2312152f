# This module has a C interface only: see tails.pxd.
