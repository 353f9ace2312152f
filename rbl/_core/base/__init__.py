"""What every kernel stands on.

runtime         threads, Ctrl-C, scratch memory and statuses
dense           row views and small products; multiversion.h builds each loop per instruction set
selection       order statistics and a heap
"""
