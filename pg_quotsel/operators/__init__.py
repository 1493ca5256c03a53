"""Proximity operators and projections that broadcast like NumPy's ufuncs."""

from pg_quotsel.operators.conjugate_epigraph import project_conjugate_epigraph
from pg_quotsel.operators.difference import prox_difference
from pg_quotsel.operators.divergence import Divergence
from pg_quotsel.operators.divergence_prox import prox_divergence
from pg_quotsel.operators.quotient import q_shrink, quotient
from pg_quotsel.operators.quotient_epigraph import project_quotient_epigraph
from pg_quotsel.operators.worst_quotient import prox_qinf, prox_qinf_admm

__all__ = [
    "Divergence",
    "project_conjugate_epigraph",
    "project_quotient_epigraph",
    "prox_difference",
    "prox_divergence",
    "prox_qinf",
    "prox_qinf_admm",
    "q_shrink",
    "quotient",
]
