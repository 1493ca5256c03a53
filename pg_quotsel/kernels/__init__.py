"""The arithmetic, as Numba kernels. Importing this package alone does not import Numba."""

# The package's modules that declare entry points. Each becomes one object of the shared library.
KERNEL_MODULES = (
    "solvers.pdhgmp.driver",
    "solvers.interior_point.entry",
    "solvers.entropy.entry",
    "kernels.synopsis.evidence",
    "kernels.synopsis.key_class",
    "kernels.synopsis.observe",
    "kernels.synopsis.sample_join",
    "kernels.synopsis.profiles",
    "kernels.synopsis.groups",
    "kernels.synopsis.building",
)
