"""Compiled code: the cache of Numba, and SIMD vectors."""
