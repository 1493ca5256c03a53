"""Estimating joins. All of it is compiled."""
