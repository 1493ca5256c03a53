"""Judging what was measured, and saying it on a terminal and in files."""
