"""The arithmetic, as Numba kernels. Importing this package alone does not import Numba."""

# The package's modules that declare entry points. Each becomes one object of the shared library.
KERNEL_MODULES = (
    "solvers.pdhgmp.driver",
    "solvers.interior_point.entry",
    "solvers.entropy.entry",
    "estimator.joins.estimate",
    "estimator.groups.estimate",
    "estimator.groups.unknown",
    "estimator.scans.estimate",
    "estimator.requests",
    "kernels.synopsis.evidence",
    "kernels.synopsis.groups",
    "kernels.synopsis.building",
)
