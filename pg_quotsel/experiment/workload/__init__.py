"""Reading a workload from scripts, tables, logs and pg_stat_statements, or generating one."""

from pg_quotsel.experiment.workload.files import read_tsv, read_workloads
from pg_quotsel.experiment.workload.query import Query, Workload, count_true_rows, q_error

__all__ = ["Query", "Workload", "count_true_rows", "q_error", "read_tsv", "read_workloads"]
