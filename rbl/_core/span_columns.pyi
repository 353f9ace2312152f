# This module has a C interface only: see span_columns.pxd.
