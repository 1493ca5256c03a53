"""Synopses: pair histograms, a row sample and join keys. Only building them needs NumPy."""
