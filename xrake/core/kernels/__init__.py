"""Loops compiled by numba. Only `loader` imports them, and each has a NumPy path beside it.

numba renews a kernel's cache only when its own file changes. After a change to a part that it imports, such as
`exponential`, delete the cache, or change that file too.
"""
