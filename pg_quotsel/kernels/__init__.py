"""The arithmetic, as Numba kernels. Importing this package alone does not import Numba."""

# The package's modules that declare entry points. Each becomes one object of the shared library.
# The slowest to compile is first.
KERNEL_MODULES = (
    "estimator.compiled",
    "solvers.pdhgmp.driver",
    "solvers.interior_point.entry",
    "solvers.entropy.entry",
    "kernels.building",
)
