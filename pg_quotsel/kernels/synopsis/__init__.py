"""Counting and joining on a synopsis, which is read in place."""
