"""The facts and problems as kernels take them, and the bounds that certify a solution."""
