# This module has a C interface only: see lanczos.pxd.
