"""Advice on PostgreSQL's own statistics, for a server that need not have the extension.

workload ─▶ usage ─▶ sample ─▶ model ─▶ filters, groups ─▶ advice ─▶ script, proof
"""
