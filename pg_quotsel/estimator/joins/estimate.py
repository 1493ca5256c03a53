"""The selectivity of joining any subset of a query's tables, as factors over those tables."""

import numpy as np

from pg_quotsel.estimator.context import Context, has_time
from pg_quotsel.estimator.factors import (
    Factor,
    bits_of,
    lowest_bit,
    no_factors,
    selectivities,
    selectivity,
    union_of,
)
from pg_quotsel.estimator.joins import new_keys
from pg_quotsel.estimator.joins.chains import add_chains
from pg_quotsel.estimator.joins.composite import join_on_several
from pg_quotsel.estimator.joins.key_class import NO_HUB, join_class
from pg_quotsel.estimator.joins.members import Join, Key, column_of, is_filtered, most_filtered
from pg_quotsel.estimator.joins.overlap import lift_of_filters, stronger
from pg_quotsel.estimator.joins.probed import add_probed
from pg_quotsel.estimator.joins.stars import Spoke, find_hubs, no_spokes, star_factor
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Floats, Integers, count_bits
from pg_quotsel.synopsis.sections import header_of


def _masks_of(keys: list[Key]) -> Integers:
    return np.array([1 << key.table for key in keys])


def _in_usual_order(keys: list[Key]) -> list[Key]:
    """Sort a class's keys as every query of those columns would, so that they share an index."""
    ordered = keys[:]
    for own in keys:
        rank = 0
        for other in keys:
            rank += (other.serial, other.place, other.number) < (own.serial, own.place, own.number)
        ordered[rank] = own
    return ordered


def _add_class(
    context: Context, factors: list[Factor], spokes: list[Spoke], keys: list[Key], hub_table: int,
    wants_matches: bool,
) -> float:  # fmt: skip
    """Add a class's factor and its hub's spokes. Return a pair's share of matches, or -1."""
    ordered, hub = keys if wants_matches else _in_usual_order(keys), NO_HUB
    for i, key in enumerate(ordered):
        hub = i if key.table == hub_table and not key.is_unique else hub
    entries = 0 if hub == NO_HUB else column_of(ordered[hub]).value_count + 1
    table, chances = np.ones(1 << len(keys)), np.zeros((len(keys), entries), np.uint8)
    matched = join_class(context, ordered, hub, wants_matches, table, chances)
    factors.append(Factor(_masks_of(ordered), table))
    for key in keys:
        for i in range(len(ordered) if hub != NO_HUB else 0):
            if ordered[i].number == key.number and i != hub and is_filtered(key):
                spokes.append(Spoke(hub_table, key.table, ordered[hub].place, chances[i]))
    return matched


def _tree_factor(masks: Integers, lifts: Floats) -> Factor:
    """Return the factor of some tables' lifts, which are [tables, tables] by pair.

    Equalities are transitive, so each table is tied to just the first of those before it.
    """
    numbers = np.ones(1 << len(masks))
    for last in range(len(masks)):
        for subset in range(1, 1 << last):
            numbers[subset | 1 << last] = numbers[subset] * lifts[lowest_bit(subset), last]
    return Factor(masks, numbers)


def _composite_keys(join: Join) -> tuple[list[int], list[int]]:
    """Return each set of several classes on which two tables are joined, and all such tables."""
    classes, tables = [0 for _ in range(0)], [0 for _ in range(0)]
    for j, member in enumerate(join.members):
        for i in range(j):
            shared = member.classes & join.members[i].classes
            if count_bits(shared) > 1:
                if shared not in classes:
                    classes.append(shared)
                    tables.append(0)
                tables[classes.index(shared)] |= 1 << i | 1 << j
    return classes, tables


def _add_composite(
    context: Context, join: Join, factors: list[Factor], classes: int, tables: int
) -> float:
    """Add how far tables joined on several columns are from the product of those classes."""
    masks = bits_of(tables)[: tuning.most_composite]
    lifts, matched = np.ones((len(masks), len(masks))), -1.0
    for j in range(len(masks)):
        for i in range(j):
            one, other = lowest_bit(masks[i]), lowest_bit(masks[j])
            joint, matched = join_on_several(context, join, one, other, classes)
            lifts[i, j] = joint / selectivity(factors, masks[i] | masks[j])
    factors.append(_tree_factor(masks, lifts))
    return matched


def _hides_overlap(key: Key) -> bool:
    """With several sampled rows for each key, its rates by key already show which it picks."""
    has_rates = header_of(key.synopsis).uniform_rows >= 2 * column_of(key).distinct
    return key.member.pass_rate <= tuning.filtered and (key.is_unique or not has_rates)


def _add_overlap(context: Context, join: Join, factors: list[Factor], keys: list[Key]) -> float:
    """Add how far a class's most selective filters are from picking keys independently."""
    chosen = most_filtered([key for key in keys if _hides_overlap(key)], tuning.most_overlapping)
    if len(chosen) < 2:
        return 1.0
    masks, lifts = _masks_of(chosen), np.ones((len(chosen), len(chosen)))
    for j in range(len(chosen)):
        for i in range(j):
            # A star may have shown the same dependence. The classes' own factors come first.
            pair, plain = masks[i] | masks[j], factors[: len(join.classes)]
            shown = selectivity(factors, pair) / selectivity(plain, pair)
            lift = lift_of_filters(context, join, chosen[i], chosen[j])
            lifts[i, j] = stronger(shown, lift) / shown if (shown > 1) == (lift > 1) else lift
    factors.append(_tree_factor(masks, lifts))
    return float(factors[-1].numbers[-1])


def _add_new_keys(join: Join, factors: list[Factor], matched: float) -> float:
    if matched >= 0 and join.tables[1].new.survivors >= 0:
        matched = new_keys.matched_with_new_rows(join, matched)
    # Tables that are joined on several columns have their new rows counted once.
    done = [0 for _ in range(0)]
    for keys in join.classes:
        masks = _masks_of(keys)
        if new_keys.has_rows_beyond(join, keys) and union_of(masks, -1) not in done:
            done.append(union_of(masks, -1))
            factors.append(new_keys.new_keys_factor(join, factors, keys, masks))
            matched = new_keys.matched_beyond(join, keys, matched) if matched >= 0 else matched
    return matched


def _cap_by_unique(factors: list[Factor], keys: list[Key]) -> Factor:
    """Keep a unique side, which matches a row once, from adding rows."""
    masks = _masks_of(keys)
    ratios = selectivities(factors, masks)
    capped = ratios.copy()
    for subset in range(len(ratios)):
        for i, key in enumerate(keys):
            if key.is_unique and (subset >> i) & 1 and subset != 1 << i:
                most = capped[subset ^ 1 << i] / max(key.member.rows, 1.0)
                capped[subset] = min(capped[subset], most)
        ratios[subset] = capped[subset] / ratios[subset]
    return Factor(masks, ratios)


def estimate_join(context: Context, join: Join, wants_matches: bool) -> tuple[list[Factor], float]:
    """Return the factors, and the share of a pair's first table that has a match, or -1.

    Past the deadline there are no factors, or none of those that only refine the others.
    """
    factors, spokes, matched = no_factors(), no_spokes(), -1.0
    shared_classes, sharing_tables = _composite_keys(join)
    composite = 0
    for classes in shared_classes:
        composite |= classes
    hubs = find_hubs(join, -1 if wants_matches else composite)
    for number, keys in enumerate(join.classes):
        if has_time(context):
            matched = _add_class(context, factors, spokes, keys, hubs[number], wants_matches)
    for i, classes in enumerate(shared_classes):
        if has_time(context):
            matched = _add_composite(context, join, factors, classes, sharing_tables[i])
    # Some of these without the others could be far too low.
    if not has_time(context):
        return no_factors(), -1.0

    for table in range(len(join.tables)):
        star = [spoke for spoke in spokes if spoke.hub == table]
        if len(star) and has_time(context):
            factors.append(star_factor(context, join, factors, star))
    for number, keys in enumerate(join.classes):
        if not (composite >> number) & 1 and has_time(context):
            matched = min(matched * _add_overlap(context, join, factors, keys), 1.0)
    for table in range(len(join.tables)):
        keys = [k for k in join.keys if k.table == table and not (composite >> k.key_class) & 1]
        in_star = 0
        for key in keys:
            in_star |= int(hubs[key.key_class] == table) << key.key_class
        if len(keys) > 1 and has_time(context):
            add_chains(context, join, factors, keys, in_star)

    matched = _add_new_keys(join, factors, matched if wants_matches else -1.0)
    for number, keys in enumerate(join.classes):
        if not (composite >> number) & 1:
            add_probed(join, factors, keys)
        if len(keys) <= tuning.most_capped:
            factors.append(_cap_by_unique(factors, keys))
    return factors, matched
