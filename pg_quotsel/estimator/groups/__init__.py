"""The number of groups in a table or a join. `estimate.py` is the way in."""
