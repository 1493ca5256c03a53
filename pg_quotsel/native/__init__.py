"""The kernels as a shared library: its build, its loader, and solvers that need no NumPy."""
