"""Estimating a conjunction on one table. All of it is compiled."""
