"""The kernels as functions: each checks its input once, calls a kernel and returns a result."""
