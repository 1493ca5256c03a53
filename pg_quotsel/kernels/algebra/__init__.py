"""Products with the mask matrix, Cholesky's factorisation, and the losses' formulas."""
