"""How numba compiles and keeps the kernels. This shortens the wait for a first flight, and changes no result."""
