"""Data sets, workloads and the experiments that run them."""
