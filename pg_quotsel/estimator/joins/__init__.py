"""A join of several tables on equal keys. `estimate.py` is the way in."""
