"""Repair under any method, and the bounds on a conjunct, by an interior-point method."""
