"""Planning and timing a workload in every arm, on a database that is only read."""
