# This module has a C interface only: see runtime.pxd.
