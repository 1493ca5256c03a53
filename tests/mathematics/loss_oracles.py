"""Random facts, and each loss written out for NumPy and for Clarabel."""

import cvxpy as cp
import numpy as np
from scipy.special import kl_div

PAPER_B = np.array([0.2114, 0.6331, 0.6312, 0.5182, 0.9337, 0.0035])
PAPER_MASKS = [1, 2, 4, 3, 5, 6]


def incidence(masks, predicates):
    atoms = np.arange(1 << predicates)
    return np.array([atoms & mask == mask for mask in masks], dtype=float)


MOERKOTTE = incidence(PAPER_MASKS, 3)[:, 1:]
EL_GHECHE = MOERKOTTE.copy()
EL_GHECHE[4, 2] = 1.0


def singles_and_pairs(predicates):
    return [1 << i | 1 << j for i in range(predicates) for j in range(i + 1)]


def noisy_facts(seed, predicates, rarest=0.02):
    rng = np.random.default_rng(seed)
    singles = np.exp(rng.uniform(np.log(rarest), np.log(0.6), predicates))
    masks = singles_and_pairs(predicates)
    independent = [singles[[m >> i & 1 == 1 for i in range(predicates)]].prod() for m in masks]
    return masks, np.minimum(independent * rng.lognormal(0.0, 1.5, len(masks)), 1.0)


def consistent_facts(seed, predicates, support):
    """Facts of a distribution on `support` atoms. Few atoms put them on the boundary."""
    rng = np.random.default_rng(seed)
    x = np.zeros(1 << predicates)
    x[rng.choice(len(x), support, replace=False)] = rng.dirichlet(np.ones(support))
    masks = singles_and_pairs(predicates)
    return masks, np.minimum(incidence(masks, predicates) @ x, 1.0)


def worst_quotient(y, b):
    return np.maximum(y / b, b / y).max()


def _power(alpha):
    def loss(lib, y, b):
        u = y / b
        return lib.multiply(b, np.sign(alpha - 1) * (u**alpha - 1 - alpha * (u - 1)))

    return loss


def _kl(lib, y, b):
    return kl_div(y, b) if lib is np else cp.kl_div(y, b)


LOSSES = {
    "l1": lambda lib, y, b: lib.abs(y - b),
    "l2": lambda lib, y, b: lib.square(y - b),
    "kl": _kl,
    "jeffreys": lambda lib, y, b: _kl(lib, y, b) + _kl(lib, b, y),
    "hellinger": _power(0.5),
    "chi2": lambda lib, y, b: lib.square(y - b) / b,
    "renyi": _power(1.5),
    "ialpha": _power(0.25),
}


def clarabel_minimum(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver="CLARABEL")
    assert problem.status == "optimal"
    return problem.value


def random_system(seed, rows=9, columns=14):
    """A sparse matrix with entries in [0, 1], and a b that no distribution fits."""
    rng = np.random.default_rng(seed)
    matrix = rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.5)
    return matrix, matrix.mean(axis=1) * rng.lognormal(0.0, 1.0, rows)
