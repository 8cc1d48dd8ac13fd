"""The config of each built-in element, apart from its kernels so that checking needs no numba."""
