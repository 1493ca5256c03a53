"""The `pg-quotsel` command: one module for each subcommand."""
