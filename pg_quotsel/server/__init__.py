"""The glue between PL/Python and the estimator. Only a backend can import most of it."""
