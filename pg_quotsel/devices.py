"""The path that release 1.0 documented for these names."""

from pg_quotsel import repair, repair_batch

__all__ = ["repair", "repair_batch"]
