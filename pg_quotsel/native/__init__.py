"""The kernels as a shared library: its loader, and in `build` its compilation."""
