"""For each sampled join key, the share of a table's rows with it that pass its filter."""

import numpy as np

from pg_quotsel.estimator.evidence import blend
from pg_quotsel.estimator.joins.key_index import SPARE_KEYS, STRATA, KeyIndex, KeyRows
from pg_quotsel.estimator.joins.members import Key, column_of
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import Floats, Shorts, Words, scratch
from pg_quotsel.synopsis.sections import codes_of, header_of

# A tally counts sampled rows in its low half, and those of them that pass in its high half.
_HALF = 16
PASSED = 1 << _HALF


def sampled_in(tally: int) -> float:
    return float(np.int32(tally & (PASSED - 1)))


def passed_in(tally: int) -> float:
    return float(np.int32(tally >> _HALF))


def _add_tallies(key: Key, key_of: Shorts, first: int, end: int, by_key: Words) -> None:
    """Add some of the kept rows to the tallies of their keys."""
    codes, passing = codes_of(key.synopsis, key.place)[first:end], key.member.passing[first:end]
    null = np.uint16(len(key_of) - 1)
    for row in range(len(codes)):
        by_key[key_of[min(codes[row], null)]] += 1 + PASSED * int(passing[row])


def _follow(rate: float, tally: int) -> float:
    """Return a rate of passing, moved towards what a sample shows of its rarer outcome."""
    sampled, passed = sampled_in(tally), passed_in(tally)
    if sampled <= 0.0:
        return rate
    if rate <= 0.5:
        return min(blend(rate * sampled, passed, tuning.weak_model) / sampled, 1.0)
    failed = blend(max(1.0 - rate, 1e-6) * sampled, sampled - passed, tuning.weak_model)
    return max(1.0 - failed / sampled, 1e-3)


def _rates_by_stratum(index: KeyIndex, tallies: Words, rate: float, rates: Floats) -> None:
    """Set each key's rate to that of its stratum, which begins from that of the stratum below."""
    by_stratum, its_rates = np.zeros(STRATA, np.uint32), np.empty(STRATA)
    for k in range(index.length):
        by_stratum[index.strata[k]] += tallies[k]
    for stratum in range(STRATA):
        its_rates[stratum] = rate = _follow(rate, by_stratum[stratum])
    for k in range(index.length):
        rates[k] = its_rates[index.strata[k]]


def _prior_rows(tallies: Words, rates: Floats) -> float:
    """Return how many rows a stratum's rate is worth, from how alike the rows of one key are.

    This is the moment estimate of α + β, for rates that follow a beta distribution.
    """
    excess, pairs = 0.0, 0.0
    for k in range(len(tallies)):
        rows, variance = sampled_in(tallies[k]), max(rates[k] * (1.0 - rates[k]), 1e-6)
        off = passed_in(tallies[k]) - rows * rates[k]
        excess += (off * off / variance - rows) * (rows > 1.0)
        pairs += rows * (rows - 1.0)
    return min(max(pairs / excess - 1.0, 0.1), 1e4) if excess > 0.0 else 1e4


@scratch
def find_lifts(key: Key, rows: KeyRows, index: KeyIndex, lifts: Floats) -> None:
    """Set, for each key, the share of its rows that pass over that of all the table's rows.

    A key's own sampled rows speak first, then those of keys that weigh as much in the join, then
    those of lighter keys.
    """
    header, column, expected = header_of(key.synopsis), column_of(key), key.member.pass_rate
    by_key = np.zeros(index.length + SPARE_KEYS, np.uint32)
    _add_tallies(key, rows.key_of, 0, header.uniform_rows, by_key)
    tallies, rates = by_key[: index.length], lifts[: index.length]
    _rates_by_stratum(index, tallies, expected, rates)
    # The other kept rows were chosen for their keys, so they speak for those alone.
    if key.is_unique:
        _add_tallies(key, rows.key_of, header.uniform_rows, header.kept_rows, by_key)

    prior_rows = 1.0 if key.is_unique else _prior_rows(tallies, rates)
    scale, threshold = 0.0 if key.is_unique else 1 / rows.scanned_share, rows.threshold
    total, passing_total = 0.0, 0.0
    for k in range(len(rates)):
        count, seen, passed = float(rows.counts[k]), sampled_in(tallies[k]), passed_in(tallies[k])
        in_table = max(count * scale, seen, 1.0)
        unseen_rate = (passed + rates[k] * prior_rows) / (seen + prior_rows)
        rates[k] = rate = (passed + (in_table - seen) * unseen_rate) / in_table
        stands_for = max(count, threshold) * (count > 0.0)
        total, passing_total = total + stands_for, passing_total + stands_for * rate

    if not key.is_unique:
        # Taken from the same rates, so that the sampling error cancels. NULL keys count too.
        filled = column.filled_rows / header.scanned_rows
        keyed = passing_total / total if total > 0.0 else expected
        of_nulls = _follow(expected, by_key[index.length])
        expected = max(filled * keyed + (1.0 - filled) * of_nulls, 1e-12)
    inverse = 1 / expected
    for k in range(len(rates)):
        rates[k] *= inverse
