"""Estimating numbers of groups, in plain Python over the kernels."""
