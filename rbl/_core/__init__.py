"""Compiled kernels, one folder to a family. Each family's first file maps it.

base <- linalg <- mean, regression, design, sources; arms and privacy need only base. A family
exports its entry points, which `rbl._backend` types and `rbl._fallback` repeats in NumPy. They
release the GIL and call workers, whose contracts are in the .pxd files. Vector loops are in
*_loops.h files.
"""
