"""How numba compiles and keeps the kernels. It keeps the wait for a first flight short."""
