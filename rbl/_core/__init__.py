"""Compiled kernels. Each has a twin of the same name in `rbl._fallback`."""
