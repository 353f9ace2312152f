"""NumPy twins of the entry points of `rbl._core`. They import nothing from it.

A tuned constant has its kernel's name, and the reason for its value stands there.
"""
