# This module has a C interface only: see survey.pxd.
