"""Compiled kernels. Only this folder touches Numba's insides."""
