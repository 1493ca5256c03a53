"""The numbers that name a loss to the kernels. The planning path imports this module."""

KULLBACK_LEIBLER, JEFFREYS, POWER, ABSOLUTE, SQUARED = range(5)
