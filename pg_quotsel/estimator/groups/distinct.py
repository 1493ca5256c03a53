"""How many distinct combinations some columns have among a table's rows, or among some of them."""

import math

import numpy as np

from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.factors import bits_of, subset_within
from pg_quotsel.estimator.facts import Fact, after_repair, no_facts
from pg_quotsel.estimator.groups.sizes import Groups, Part, sample_groups, thinned, with_number
from pg_quotsel.estimator.protocol import (
    PASSES,
    SHAPE_POINTS,
    SOURCE_HISTOGRAM,
    SOURCE_NDISTINCT,
    SOURCE_SAMPLE,
    DistinctMessage,
)
from pg_quotsel.estimator.tables import Table
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Bytes, Records, count_bits, new_records
from pg_quotsel.solvers import on_arrays
from pg_quotsel.solvers.problems.request import NO_REPAIR
from pg_quotsel.synopsis.sections import columns_of, header_of


def _values(table: Table, part: Part) -> float:
    """Return a column's values with NULL, or 0 for an expression."""
    if len(part.hashes):
        return 0.0
    filled = columns_of(table.synopsis)[part.place].filled_rows
    return part.values + (filled < header_of(table.synopsis).scanned_rows)


def _combinations(conjunct: int, source: int, number: float, trust: float) -> Fact:
    """Return a number of combinations as a fact: the selectivity of an average one."""
    given = 1 / max(number, 1.0)
    return Fact(conjunct, source, given, trust, math.sqrt(trust), 0.0, given)


def _repair(context: Context, facts: list[Fact]) -> None:
    """No set of columns has fewer combinations than a part of it, which is what a repair keeps."""
    masks = bits_of(facts[0].conjunct)
    conjuncts = np.array([subset_within(masks, fact.conjunct) for fact in facts])
    # Scaled down, they are too small for any other rule of probability to bind.
    given = np.array([fact.given / len(masks) for fact in facts])
    weights = np.array([fact.weight for fact in facts])
    repaired = on_arrays.repair(
        context.solvers,
        conjuncts,
        given,
        weights,
        tuning.repair_tolerance,
        tuning.repair_iterations,
    )
    for k, fact in enumerate(facts):
        facts[k] = after_repair(fact, fact.weight, max(repaired[k] * len(masks), 1e-100))


def _facts(
    context: Context,
    table: Table,
    parts: list[Part],
    known: Records[DistinctMessage],
    groups: Groups,
) -> list[Fact]:
    """Return the repaired facts on some parts. The first is the sample's, on them all."""
    facts, whole = no_facts(), 0
    for part in parts:
        whole |= part.mask
    # The repeats in a sample are its evidence.
    trust = 1 + (groups.sampled - groups.seen) * groups.seen / groups.number
    facts.append(_combinations(whole, SOURCE_SAMPLE, groups.number, trust))
    for item in known:
        if item.table == parts[0].table and not item.parts & ~whole:
            trust = tuning.catalog_groups_trust
            facts.append(_combinations(item.parts, SOURCE_NDISTINCT, item.combinations, trust))
    has_rival = len(facts) > 1
    for part in parts:
        values = _values(table, part)
        if values:
            facts.append(
                _combinations(part.mask, SOURCE_HISTOGRAM, values, tuning.column_groups_trust)
            )
    if has_rival and context.solvers.norm != NO_REPAIR and count_bits(whole) <= tuning.most_blocks:
        _repair(context, facts)
    return facts


def groups_of_table(
    context: Context, table: Table, parts: list[Part], known: Records[DistinctMessage],
    facts: list[Fact],
) -> Groups:  # fmt: skip
    """Return the groups of all a table's rows, and add the facts behind their number."""
    rows = float(header_of(table.synopsis).table_rows)
    groups = sample_groups(context, table, parts, np.empty(0, np.uint8), rows)
    least, most, is_named = 0.0, 1.0, True
    for part in parts:
        values = _values(table, part)
        least, most = max(least, values), most * (values if values else groups.rows)
        is_named &= part.mask != 0

    number = least if len(parts) == 1 and least else groups.number
    if is_named:
        own = _facts(context, table, parts, known, with_number(groups, number))
        facts.extend(own)
        number = 1 / own[0].repaired
    return with_number(groups, min(max(number, groups.seen, least), most, groups.rows))


def count_combinations(context: Context, table: Table, parts: list[Part]) -> float:
    """Return the number of groups of all a table's rows, by the synopsis alone."""
    known = new_records(DistinctMessage, 0)
    return groups_of_table(context, table, parts, known, no_facts()).number


def _values_allowed(table: Table, part: Part) -> float:
    """Return how many of a column's values, with NULL, its own predicates leave."""
    allowed, has_new_rows = part.values + 1, table.new.survivors >= 0
    for predicate in table.tested:
        if predicate.place != part.place:
            continue
        held, total, passes = 0, 0, predicate.passes
        for entry in range(len(passes)):
            held, total = held + int(passes[entry] == PASSES), total + int(passes[entry])
        if predicate.shape == SHAPE_POINTS:
            # A constant that the dictionary lacks is counted in its gap, unless it is last.
            allowed = min(allowed, held + total - PASSES * held + int(has_new_rows))
        elif not has_new_rows:
            allowed = min(allowed, (held + 1) * max(part.values / max(len(passes) - 1, 1), 1.0))
    return max(allowed, 1.0)


def groups_among(
    context: Context, table: Table, parts: list[Part], every: Groups, kept: Bytes, rows: float
) -> Groups:
    """Return the groups of some rows, of which `kept` marks the sampled ones."""
    groups, most = sample_groups(context, table, parts, kept, rows), 1.0
    for part in parts:
        most *= every.number if len(part.hashes) else _values_allowed(table, part)
    most = min(most, groups.rows)
    if_independent = min(thinned(every, groups.rows / every.rows), most)
    # The repeats in a sample are its evidence.
    repeats = groups.sampled - groups.seen
    share = repeats**2 / (repeats**2 + tuning.even_repeats**2)
    number = groups.number**share * if_independent ** (1 - share)
    return with_number(groups, max(min(number, most, every.number), groups.seen, 1.0))
