# This module has a C interface only: see householder.pxd.
