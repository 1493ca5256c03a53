"""For each sampled join key: how many rows a table has with it, and how many pass its filter."""

from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import address_of, fill, integers_at
from pg_quotsel.kernels.synopsis import layout
from pg_quotsel.kernels.synopsis.evidence import blend
from pg_quotsel.kernels.synopsis.sections import (
    bytes_at,
    column_of,
    header_of,
    leading_zeros,
    shorts_at,
    words_at,
)

HASH_RANGE = 2.0**32
STRATA = 64
SPARE_KEYS = 8
_DOUBT = 2.0
# A member's keys times its class's subsets.
_WORK = 2**18


@kernel
def key_column(member: Pointer) -> Pointer:
    return column_of(member[layout.SYNOPSIS], member[layout.KEY_COLUMN])


@kernel
def scanned_share(member: Pointer) -> float:
    header = header_of(member[layout.SYNOPSIS])
    return float(header[layout.SCANNED_ROWS] / header[layout.TABLE_ROWS])


@kernel
def threshold_of(member: Pointer, size: int) -> float:
    """Return the rows from which a key always counts. A large class sums over fewer keys."""
    column = key_column(member)
    kept = column[layout.KEY_THRESHOLD_1024THS] / 1024
    if column[layout.KEY_COUNT] << size <= _WORK:
        return float(kept)
    return float(max(kept, (column[layout.FILLED_ROWS] << size) / _WORK))


@kernel
def _slot_of(slots: Pointer, mask: int, key: int) -> int:
    """Return where a hash is in an open table, or where it would go.

    A slot is 0, or has the hash in its low half and the key's place, plus one, in its high half.
    """
    slot = key & mask
    while slots[slot] != 0 and slots[slot] & 0xFFFFFFFF != key:
        slot = (slot + 1) & mask
    return slot


@kernel
def _kept_keys(member: Pointer) -> tuple[Pointer, Pointer, int]:
    """Return the hashes that a member kept, their rows, and how many there are."""
    synopsis, column = member[layout.SYNOPSIS], key_column(member)
    hashes = words_at(synopsis + column[layout.KEYS])
    return hashes, words_at(synopsis + column[layout.KEY_COUNTS]), column[layout.KEY_COUNT]


@kernel
def add_keys(
    member: Pointer, size: int, slots: Pointer, mask: int, keys: Pointer, count: int
) -> int:
    """Add a member's kept keys to those of its class, and return how many there then are."""
    (own, rows, kept), threshold = _kept_keys(member), threshold_of(member, size)
    for i in range(kept):
        if (own[i] + 1.0) * threshold <= rows[i] * HASH_RANGE:
            slot = _slot_of(slots, mask, own[i] + 0)
            if slots[slot] == 0:
                keys[count] = own[i]
                count += 1
                slots[slot] = count << 32 | own[i]
    return count


@kernel
def count_keys(member: Pointer, size: int, slots: Pointer, mask: int, counts: Pointer) -> None:
    """Set the scanned rows of each key that add_keys took from the member."""
    (own, rows, kept), threshold = _kept_keys(member), threshold_of(member, size)
    for i in range(kept):
        if (own[i] + 1.0) * threshold <= rows[i] * HASH_RANGE:
            counts[(slots[_slot_of(slots, mask, own[i] + 0)] >> 32) - 1] = rows[i]


@kernel
def place_entries(member: Pointer, slots: Pointer, mask: int, count: int, places: Pointer) -> None:
    """Set the place among the keys of each entry in the member's dictionary, or `count` if none."""
    synopsis, column = member[layout.SYNOPSIS], key_column(member)
    hashes, values = words_at(synopsis + column[layout.HASHES]), column[layout.VALUE_COUNT]
    for entry in range(values):
        # Whether a slot is empty cannot be predicted, so only a true collision branches.
        key = hashes[entry] + 0
        word = slots[key & mask]
        if min(word, (word & 0xFFFFFFFF) ^ key) != 0:
            word = slots[_slot_of(slots, mask, key)]
        places[entry] = (word >> 32) - 1 + (word == 0) * (count + 1)
    places[values] = count


@kernel
def find_presence(
    member: Pointer, size: int, keys: Pointer, count: int, counts: Pointer, places: Pointer,
    weights: Pointer, presence: Pointer,
) -> None:  # fmt: skip
    """Set the probability that a unique member has each key.

    It kept too few keys for the other members' frequent ones to be among them. So where it cannot
    have shown a key, it is taken to contain it as often as those that it could show.
    """
    column, header = key_column(member), header_of(member[layout.SYNOPSIS])
    scanned = scanned_share(member)
    reach = HASH_RANGE / threshold_of(member, size)
    asked, found = 0, 0
    for k in range(count):
        shows = (weights[k] > 0.0) & (keys[k] < reach)
        asked += shows
        found += shows & (counts[k] > 0.0)
    testable = asked * scanned
    contained = (
        min(blend(testable, float(found), _DOUBT) / testable, 1.0) if testable > 0.0 else 1.0
    )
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
def _tally_rows(
    member: Pointer, count: int, places: Pointer, sampled: Pointer, passed: Pointer
) -> None:
    """Count each key's sampled rows, and those of them that pass."""
    synopsis, column = member[layout.SYNOPSIS], key_column(member)
    header, passing = header_of(synopsis), bytes_at(member[layout.PASSING])
    codes, null = shorts_at(synopsis + column[layout.CODES]), column[layout.VALUE_COUNT]
    tallies = integers_at(address_of(sampled))
    fill(tallies, count + SPARE_KEYS, 0)
    # The rows beyond the uniform ones were chosen for their unique keys.
    for row in range(header[layout.KEPT_ROWS if member[layout.IS_UNIQUE] else layout.UNIFORM_ROWS]):
        k = places[min(codes[row], null)]
        # Rows with other keys go to several spare places, or each would wait for the one before.
        tallies[k + (k == count) * (row % SPARE_KEYS)] += 1 + (passing[row] << 32)
    for k in range(count):
        tally = tallies[k]
        sampled[k], passed[k] = tally & 0xFFFFFFFF, tally >> 32


@kernel
def find_rates(
    member: Pointer, size: int, expected: float, count: int, counts: Pointer, places: Pointer,
    strata: Pointer, rates: Pointer, sampled: Pointer, passed: Pointer, by_stratum: Pointer,
) -> float:  # fmt: skip
    """Set the share of each key's rows that pass the filter, and return the share of all rows.

    A key's own sampled rows speak first, then those of keys that weigh as much in the join, then
    those of lighter keys. `sampled` and `passed` have room for SPARE_KEYS more than `count`.
    """
    synopsis, column = member[layout.SYNOPSIS], key_column(member)
    header, passing = header_of(synopsis), bytes_at(member[layout.PASSING])
    codes, null = shorts_at(synopsis + column[layout.CODES]), column[layout.VALUE_COUNT]
    unique = member[layout.IS_UNIQUE] != 0
    _tally_rows(member, count, places, sampled, passed)

    fill(by_stratum, 2 * STRATA, 0.0)
    for k in range(count):
        if sampled[k] > 0.0:
            by_stratum[strata[k]] += sampled[k]
            by_stratum[STRATA + strata[k]] += passed[k]
    rate = expected
    for stratum in range(STRATA):
        rate = _follow(rate, by_stratum[stratum], by_stratum[STRATA + stratum])
        by_stratum[stratum] = rate

    prior_rows = 1.0 if unique else _prior_rows(count, sampled, passed, strata, by_stratum)
    scanned, threshold = scanned_share(member), threshold_of(member, size)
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
