"""For each sampled join key: how many rows a table has with it, and how many pass its filter."""

from pg_quotsel.kernels import layout
from pg_quotsel.kernels.entry import Pointer, kernel
from pg_quotsel.kernels.evidence import blend
from pg_quotsel.kernels.memory import fill
from pg_quotsel.kernels.sections import (
    bytes_at,
    column_of,
    header_of,
    leading_zeros,
    shorts_at,
    words_at,
)

HASH_RANGE = 2.0**32
STRATA = 64
_DOUBT = 2.0


@kernel
def key_column(member: Pointer) -> Pointer:
    return column_of(member[layout.SYNOPSIS], member[layout.KEY_COLUMN])


@kernel
def scanned_share(member: Pointer) -> float:
    header = header_of(member[layout.SYNOPSIS])
    return float(header[layout.SCANNED_ROWS] / header[layout.TABLE_ROWS])


@kernel
def merge_keys(keys: Pointer, count: int, more: Pointer, extra: int, merged: Pointer) -> int:
    """Write the union of two sorted lists of hashes, and return its length."""
    i, j, length = 0, 0, 0
    while i < count and j < extra:
        one, other = keys[i], more[j] + 0
        merged[length] = min(one, other)
        i, j, length = i + (one <= other), j + (other <= one), length + 1
    for rest in range(i, count):
        merged[length + rest - i] = keys[rest]
    length += count - i
    for rest in range(j, extra):
        merged[length + rest - j] = more[rest]
    return length + extra - j


@kernel
def count_keys(member: Pointer, keys: Pointer, count: int, counts: Pointer) -> None:
    """Set each key's scanned rows, which is 0 if the member did not keep it."""
    synopsis, column = member[layout.SYNOPSIS], key_column(member)
    own = words_at(synopsis + column[layout.KEYS])
    own_counts = words_at(synopsis + column[layout.KEY_COUNTS])
    j = 0
    for k in range(count):
        kept = j < column[layout.KEY_COUNT] and own[j] == keys[k]
        counts[k] = own_counts[j] if kept else 0.0
        # Two values may have one hash.
        while j < column[layout.KEY_COUNT] and own[j] <= keys[k]:
            j += 1


@kernel
def place_entries(member: Pointer, keys: Pointer, count: int, places: Pointer) -> None:
    """Set the place among the keys of each entry in the member's dictionary, or `count` if none."""
    synopsis, column = member[layout.SYNOPSIS], key_column(member)
    hashes = words_at(synopsis + column[layout.HASHES])
    by_hash, values = shorts_at(synopsis + column[layout.BY_HASH]), column[layout.VALUE_COUNT]
    for entry in range(values + 1):
        places[entry] = count
    i, k = 0, 0
    while i < values and k < count:
        entry = min(by_hash[i], values - 1)
        one, other = hashes[entry] + 0, keys[k]
        places[entry] = k if one == other else count
        i, k = i + (one <= other), k + (other < one)


@kernel
def find_presence(
    member: Pointer, keys: Pointer, count: int, counts: Pointer, places: Pointer, weights: Pointer,
    presence: Pointer,
) -> None:  # fmt: skip
    """Set the probability that a unique member has each key.

    It kept too few keys for the other members' frequent ones to be among them. So where it cannot
    have shown a key, it is taken to contain it as often as those that it could show.
    """
    column, header = key_column(member), header_of(member[layout.SYNOPSIS])
    scanned = scanned_share(member)
    reach = HASH_RANGE * 1024 / column[layout.KEY_THRESHOLD_1024THS]
    testable, found = 0.0, 0.0
    for k in range(count):
        if weights[k] > 0.0 and keys[k] < reach:
            testable += scanned
            found += counts[k] > 0.0
    contained = min(blend(testable, found, _DOUBT) / testable, 1.0) if testable > 0.0 else 1.0
    contained = min(contained, 1.0 - 1e-9)

    listed = column[layout.VALUE_COUNT] / max(column[layout.DISTINCT], 1)
    in_dictionary = listed * header[layout.SCANNED_ROWS] / header[layout.TABLE_ROWS]
    within = contained * (1 - scanned) / (1 - contained * scanned)
    beyond = contained * (1 - in_dictionary) / (1 - contained * in_dictionary)
    for k in range(count):
        presence[k] = 1.0 if counts[k] > 0.0 else within if keys[k] < reach else beyond
    for entry in range(column[layout.VALUE_COUNT]):
        presence[places[entry]] = 1.0


@kernel
def _follow(rate: float, sampled: float, passed: float) -> float:
    """Return a rate of passing, moved towards what a sample shows of its rarer outcome."""
    if sampled <= 0.0:
        return rate
    if rate <= 0.5:
        return min(blend(rate * sampled, passed, _DOUBT) / sampled, 1.0)
    failed = blend(max(1.0 - rate, 1e-6) * sampled, sampled - passed, _DOUBT)
    return max(1.0 - failed / sampled, 1e-3)


@kernel
def _prior_rows(
    count: int, sampled: Pointer, passed: Pointer, strata: Pointer, rates: Pointer
) -> float:
    """Return how many rows a stratum's rate is worth, from how alike the rows of one key are."""
    excess, pairs = 0.0, 0.0
    for k in range(count):
        if sampled[k] > 1.0:
            rate = rates[strata[k]]
            variance = max(rate * (1.0 - rate), 1e-6)
            excess += (passed[k] - sampled[k] * rate) ** 2 / variance - sampled[k]
            pairs += sampled[k] * (sampled[k] - 1.0)
    return min(max(pairs / excess - 1.0, 0.1), 1e4) if excess > 0.0 else 1e4


@kernel
def find_rates(
    member: Pointer, expected: float, count: int, counts: Pointer, places: Pointer, strata: Pointer,
    rates: Pointer, sampled: Pointer, passed: Pointer, by_stratum: Pointer,
) -> float:  # fmt: skip
    """Set the share of each key's rows that pass the filter, and return the share of all rows.

    A key's own sampled rows speak first, then those of keys that weigh as much in the join, then
    those of lighter keys. `sampled` and `passed` have room for one key more than `count`.
    """
    synopsis, column = member[layout.SYNOPSIS], key_column(member)
    header, passing = header_of(synopsis), bytes_at(member[layout.PASSING])
    codes, null = shorts_at(synopsis + column[layout.CODES]), column[layout.VALUE_COUNT]
    unique = member[layout.IS_UNIQUE] != 0
    fill(sampled, count + 1, 0.0)
    fill(passed, count + 1, 0.0)
    # The rows beyond the uniform ones were chosen for their unique keys.
    for row in range(header[layout.KEPT_ROWS if unique else layout.UNIFORM_ROWS]):
        k = places[min(codes[row], null)]
        sampled[k] += 1.0
        passed[k] += passing[row]

    fill(by_stratum, 2 * STRATA, 0.0)
    for k in range(count):
        by_stratum[strata[k]] += sampled[k]
        by_stratum[STRATA + strata[k]] += passed[k]
    rate = expected
    for stratum in range(STRATA):
        rate = _follow(rate, by_stratum[stratum], by_stratum[STRATA + stratum])
        by_stratum[stratum] = rate

    prior_rows = 1.0 if unique else _prior_rows(count, sampled, passed, strata, by_stratum)
    scanned, threshold = scanned_share(member), column[layout.KEY_THRESHOLD_1024THS] / 1024
    total, passing_total = 0.0, 0.0
    for k in range(count):
        rows = max(1.0 if unique else counts[k] / scanned, sampled[k], 1.0)
        unseen = (passed[k] + prior_rows * by_stratum[strata[k]]) / (sampled[k] + prior_rows)
        rates[k] = (passed[k] + (rows - sampled[k]) * unseen) / rows
        stands_for = max(counts[k], threshold) if counts[k] > 0.0 else 0.0
        total += stands_for
        passing_total += stands_for * rates[k]

    if unique:
        return expected
    # Taken from the same rates, so that the luck of the sample cancels. NULL keys were counted too.
    filled = column[layout.FILLED_ROWS] / header[layout.SCANNED_ROWS]
    null_rows, null_passed = 0.0, 0.0
    if filled < 1.0:
        for row in range(header[layout.UNIFORM_ROWS]):
            null_rows += codes[row] >= null
            null_passed += passing[row] & (codes[row] >= null)
    keyed = passing_total / total if total > 0.0 else expected
    return max(filled * keyed + (1.0 - filled) * _follow(expected, null_rows, null_passed), 1e-12)


@kernel
def stratum_of(weight: float) -> int:
    """Keys whose weights in the join are within a factor of two share a stratum."""
    return min(64 - leading_zeros(int(min(weight, 2.0**62))), STRATA - 1)
