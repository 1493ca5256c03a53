"""A conjunction on one table. `estimate.py` is the way in, and most other modules are sources."""
