"""From facts to selectivities, with no database: gather the facts, repair them, combine them.

`answers`, `protocol` and `tuning` are imported to plan a query, so they may not import NumPy,
typing or the like. All that `entry` imports is ordinary Python on NumPy arrays, which a server runs
compiled: `native/primitives.py` says what that changes.
"""
