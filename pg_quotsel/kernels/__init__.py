"""The arithmetic, as Numba kernels. Importing this package alone does not import Numba."""

# The modules that declare entry points. Each becomes one object of the shared library.
KERNEL_MODULES = (
    "entropy",
    "evidence",
    "key_class",
    "loss_repair",
    "observe",
    "repair",
    "sample_join",
)
