"""The selectivity of joining any subset of the tables that one key equates.

A join's size is the sum over keys of the product of the tables' rows with that key. Each table kept
a key with probability p = min(1, rows / threshold), by one shared hash, so all of a subset kept it
with the least of their p, and dividing by that makes the sum unbiased.
"""

from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.factors import lowest_bit
from pg_quotsel.estimator.joins.key_index import SPARE_KEYS, KeyIndex, KeyRows, key_index
from pg_quotsel.estimator.joins.key_rates import find_lifts
from pg_quotsel.estimator.joins.members import Key, column_of, is_filtered
from pg_quotsel.estimator.protocol import PASSES
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Bytes, Floats, count_bits, scratch
from pg_quotsel.synopsis.sections import header_of

NO_HUB = -1


class KeyClass(NamedTuple):
    """The tables that one key equates."""

    keys: list[Key]
    by_key: KeyIndex
    lifts: Floats  # [tables, keys + SPARE_KEYS]: see `find_lifts`


def _add_to_product(
    joined: KeyClass, number: int, is_imputed: bool, twins: int, before: Floats, after: Floats
) -> tuple[float, float]:
    """Extend a subset by one table, and return its selectivity and the keys behind that.

    `before` and `after` are [2, keys]: the product of the tables' shares of rows with each key, and
    one over the chance that all of them kept it. An imputed table has its presence for its rows.
    """
    rows, lifts = joined.by_key.tables[number], joined.lifts[number]
    counts, threshold = (rows.presence, 0.0) if is_imputed else (rows.counts, rows.threshold)
    scale = rows.scanned_share if is_imputed else 1.0
    scale /= header_of(joined.keys[number].synopsis).scanned_rows
    products, inverses, new_products, new_inverses = before[0], before[1], after[0], after[1]
    for k in range(len(products)):
        count = float(counts[k])
        new_products[k] = products[k] * count * lifts[k] * scale
        new_inverses[k] = max(inverses[k], threshold / max(count, 1.0))
    # A table joined to itself meets the same scanned rows again, not independent ones.
    again = twins * (1.0 - rows.scanned_share)
    for k in range(len(products) if again > 0.0 else 0):
        new_products[k] *= max(1.0 - again / max(float(rows.counts[k]), 1.0), rows.scanned_share)

    total, shared = 0.0, 0.0
    for k in range(len(products)):
        total += new_products[k] * new_inverses[k]
        shared += 1.0 if new_products[k] > 0.0 else 0.0
    return total, shared


def _with_prior(joined: KeyClass, subset: int, counted: int, total: float, shared: float) -> float:
    """Fall back on distinct counts as far as the subset's tables kept too few of the same keys.

    `counted` has the tables whose own kept keys went into the sum.
    """
    prior, fewest, scanned, kept = 1.0, 1e300, 1.0, 1.0
    highest, coverage = 0.0, 1.0
    for i, key in enumerate(joined.keys):
        column, rows = column_of(key), joined.by_key.tables[i]
        if (subset >> i) & 1:
            prior *= column.filled_rows / header_of(key.synopsis).scanned_rows / key.values
            fewest = min(fewest, key.values)
        if (counted >> i) & 1:
            seen = max(column.distinct, 1)
            scanned *= min(seen / key.values, 1.0)
            kept = min(kept, column.filled_rows / seen / rows.threshold)
            # The sum shares the sampling error of the table that kept the fewest of its keys.
            if rows.threshold > highest and (key.is_unique or count_bits(counted) == 1):
                highest, coverage = rows.threshold, rows.coverage[0]
    prior, total, expected = prior * fewest, total / coverage, fewest * scanned * kept
    weight = 1.0 if scanned * kept > 0.99 else expected / (expected + tuning.even_keys)
    mixed = weight * total + (1.0 - weight) * prior
    return max(mixed, total * shared / (shared + tuning.even_keys), 1e-9 * prior, 1e-100)


def _sum_subsets(joined: KeyClass, table: Floats) -> None:
    """Set the selectivity of each subset of two or more tables.

    Subsets come in rising order. So the last one that was one smaller than this is this one without
    its lowest table, and a stack with a level for each size has all that is needed.
    """
    keys, unique = joined.keys, 0
    for i, key in enumerate(keys):
        unique |= int(key.is_unique) << i
    stack = np.empty((len(keys) + 1, 2, joined.by_key.length))
    stack[0] = 1.0
    # A unique table keeps few keys. Beside one that is not unique, its rows are imputed.
    for imputed in (unique, 0):
        for subset in range(1, len(table)):
            if (unique == len(table) - 1) if imputed else (unique != 0 and subset & ~unique != 0):
                continue
            if imputed == 0 and count_bits(unique) == 1:
                break
            own, size, twins = lowest_bit(subset), count_bits(subset), 0
            for i in range(own + 1, len(keys)):
                is_twin = keys[i].serial == keys[own].serial and keys[i].place == keys[own].place
                twins += is_twin and (subset >> i) & 1 != 0
            is_imputed = (imputed >> own) & 1 != 0
            sums = _add_to_product(joined, own, is_imputed, twins, stack[size - 1], stack[size])
            if size > 1 and subset & ~imputed:
                table[subset] = _with_prior(joined, subset, subset & ~imputed, sums[0], sums[1])
        if unique == 0:
            return


def _share_with_match(joined: KeyClass, pair: float) -> float:
    """Return the share of the first table's rows that have a match in the second, or -1."""
    outer, inner = joined.keys[0], joined.keys[1]
    own_rows, their_rows = joined.by_key.tables[0], joined.by_key.tables[1]
    matches = pair * inner.member.pass_rate * header_of(inner.synopsis).table_rows
    if inner.is_unique:
        return min(matches, 1.0)
    column, rate = column_of(inner), inner.member.pass_rate
    is_whole = header_of(inner.synopsis).uniform_rows >= header_of(inner.synopsis).table_rows
    total, unfiltered, their_keys = 0.0, 0.0, 0.0
    for k in range(joined.by_key.length):
        own, theirs = float(own_rows.counts[k]), float(their_rows.counts[k])
        their_keys += max(their_rows.threshold / theirs, 1.0) if theirs > 0.0 else 0.0
        if outer.is_unique:
            own = float(own_rows.presence[k]) * own_rows.scanned_share
        if theirs > 0.0 and own > 0.0:
            own_inverse = 1.0 if outer.is_unique else own_rows.threshold / own
            inverse = max(their_rows.threshold / theirs, own_inverse, 1.0)
            fails = 1.0 - min(joined.lifts[1, k] * rate, 1.0)
            some_pass = 1.0 - fails ** (theirs / their_rows.scanned_share)
            # A sample of all the rows has counted those that pass.
            found = own * inverse * (min(theirs * (1.0 - fails), 1.0) if is_whole else some_pass)
            total, unfiltered = total + found * joined.lifts[0, k], unfiltered + found
    scale = 1 / header_of(outer.synopsis).scanned_rows
    if outer.is_unique and their_keys > 0.0:
        # The sum shares the sampling error of the number of keys, which the scan has counted.
        scale *= column.distinct / their_keys
    # The outer's filter cannot keep more rows with no match than there are.
    share = max(total * scale, 1 - (1 - unfiltered * scale) / outer.member.pass_rate)

    # A partial scan that saw many keys once has missed others, which have few rows each.
    if their_rows.scanned_share < 0.9 and column.singletons > 0.1 * column.distinct:
        if not outer.is_unique:
            return -1.0
        missed = max(inner.values - column.distinct, 0.0) / max(outer.values - column.distinct, 1.0)
        passing = max(unfiltered * scale * outer.values / column.distinct, 1e-9)
        share += max(1 - share / passing, 0.0) * min(missed, 1.0) * rate
    return min(share, matches, 1.0)


def _write_chances(joined: KeyClass, number: int, hub: KeyRows, chances: Bytes) -> None:
    """Write, by entry of the hub, its chance of a match that passes, relative to the highest."""
    length, weights = joined.by_key.length, joined.by_key.weights
    lifts, presence = joined.lifts[number], joined.by_key.tables[number].presence
    most, light, light_keys = 1e-300, 0.0, 0
    for k in range(length):
        lifts[k] = lift = lifts[k] * presence[k]
        is_light = (weights[k] > 0.0) & (float(weights[k]) <= hub.threshold)
        most = max(most, lift * (weights[k] > 0.0))
        light, light_keys = light + lift * is_light, light_keys + int(is_light)
    # The keys that the hub did not keep are as rare as some that it did.
    lifts[length:] = light / max(light_keys, 1)
    scale = PASSES / most
    for entry in range(len(chances) - 1):
        chances[entry] = int(min(lifts[hub.key_of[entry]] * scale, PASSES) + 0.5)


@scratch
def join_class(
    context: Context, keys: list[Key], hub: int, wants_matches: bool, table: Floats, chances: Bytes
) -> float:
    """Set `table` [2^tables] for subsets of two or more. Return a pair's share of matches, or -1.

    With the number of a hub, whose own filter is left to its star, also set the other filtered
    tables' rows of `chances` [tables, the hub's entries].
    """
    index = key_index(context, keys)
    joined = KeyClass(keys, index, np.ones((len(keys), index.length + SPARE_KEYS)))
    for i, key in enumerate(keys):
        if is_filtered(key) and i != hub:
            find_lifts(key, index.tables[i], index, joined.lifts[i])
    _sum_subsets(joined, table)
    for i, key in enumerate(keys):
        if is_filtered(key) and i != hub != NO_HUB:
            _write_chances(joined, i, index.tables[hub], chances[i])
    return _share_with_match(joined, table[3]) if wants_matches and len(keys) == 2 else -1.0
