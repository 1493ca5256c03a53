"""Every solver. The files here offer them, and each folder holds one algorithm.

The planning path imports this package, so it imports nothing itself.
"""
