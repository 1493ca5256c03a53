"""Seeded facts on masks, and Clarabel's solutions from the explicit matrix."""

import cvxpy as cp
import numpy as np

EXAMPLE_CONJUNCTS = [1, 2, 4, 3, 5, 6]
EXAMPLE_SELECTIVITIES = [0.2114, 0.6331, 0.6312, 0.5182, 0.9337, 0.0035]


def singles_and_pairs(predicates):
    return [1 << i | 1 << j for i in range(predicates) for j in range(i + 1)]


def mask_matrix(predicates, conjuncts):
    masks = np.asarray(conjuncts)[:, None]
    return (np.arange(1 << predicates) & masks == masks).astype(float)


def independent_atoms(singles):
    atoms = np.ones(1)
    for single in singles:
        atoms = np.concatenate([atoms * (1 - single), atoms * single])
    return atoms


def consistent_facts(rng, predicates, rarest=0.02):
    """Facts of a mixture of three independent distributions."""
    singles = rarest ** rng.uniform(0.02, 1, (3, predicates))
    atoms = sum(map(independent_atoms, singles)) / 3
    conjuncts = singles_and_pairs(predicates)
    return conjuncts, mask_matrix(predicates, conjuncts) @ atoms


def noisy_facts(rng, predicates, sigma=1.0):
    conjuncts, exact = consistent_facts(rng, predicates)
    return conjuncts, np.minimum(1, exact * rng.lognormal(0, sigma, len(exact)))


def wild_facts(rng, predicates, rarest, weight_range):
    """Repeated conjuncts with unrelated selectivities and weights."""
    count = rng.integers(1, 5 * predicates)
    pool = singles_and_pairs(predicates) if rng.random() < 0.6 else range(1, 1 << predicates)
    selectivities = np.where(rng.random(count) < 0.05, 1, rarest ** rng.random(count))
    weights = np.exp(rng.uniform(*np.log(weight_range), count))
    return rng.choice(pool, count), selectivities, weights


def quotients(repaired, given):
    return np.maximum(np.divide(repaired, given), np.divide(given, repaired))


def repair_objective(norm, repaired, given, weights):
    errors = quotients(repaired, given)
    return weights @ errors if norm == "q1" else 1 + max(weights * (errors - 1)) / max(weights)


def least_repair_objective(norm, predicates, conjuncts, given, weights):
    atoms = cp.Variable(1 << predicates, nonneg=True)
    scaled = mask_matrix(predicates, conjuncts) / given[:, None] @ atoms
    errors = cp.maximum(scaled, cp.inv_pos(scaled))
    worst = 1 + cp.max(cp.multiply(weights / max(weights), errors - 1))
    objective = weights @ errors if norm == "q1" else worst
    return cp.Problem(cp.Minimize(objective), [cp.sum(atoms) == 1]).solve(cp.CLARABEL)


def entropy_atoms(conjuncts, given, weights, prior):
    atoms = cp.Variable(len(prior), nonneg=True)
    fitted = mask_matrix(len(prior).bit_length() - 1, conjuncts) @ atoms
    objective, constraints = cp.sum(cp.rel_entr(atoms, prior)), [cp.sum(atoms) == 1]
    if weights is None:
        constraints.append(fitted == given)
    else:
        objective += weights @ cp.kl_div(fitted, given)
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    return atoms.value
