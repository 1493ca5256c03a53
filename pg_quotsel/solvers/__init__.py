"""The mathematics as a NumPy library, which needs no database."""
