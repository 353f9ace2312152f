# This module has a C interface only: see design_polish.pxd.
