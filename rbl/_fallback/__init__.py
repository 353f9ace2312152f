"""Plain NumPy twins of the kernels in `rbl._core`, kept to verify them."""
