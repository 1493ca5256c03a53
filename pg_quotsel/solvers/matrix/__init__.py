"""The papers' first-order algorithms on any matrix, in NumPy."""
