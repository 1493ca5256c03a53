"""For each sampled join key: how many rows a table has with it, and how many pass its filter."""

from typing import NamedTuple

import numpy as np

from pg_quotsel.kernels.layout import Column, Member
from pg_quotsel.kernels.primitives import lanes
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.lanes import load, maximum, spread
from pg_quotsel.kernels.primitives.memory import address_of, advance, fill
from pg_quotsel.kernels.synopsis.evidence import blend
from pg_quotsel.kernels.synopsis.sections import (
    column_of,
    header_of,
    leading_zeros,
    shorts_at,
    words_at,
)
from pg_quotsel.kernels.synopsis.verdicts import PASSED, tally_entries

HASH_RANGE = 2.0**32
STRATA = 64
SPARE_KEYS = 8
# The deviance at which a few sampled rows count as much as the rate expected of them: see `blend`.
_STRENGTH = 2.0
# The same for a rate of passing. Each of many strata gets a chance to be unlucky.
_RATE_STRENGTH = 6.0
# A member's keys times its class's subsets.
_WORK = 2**18


class Keys(NamedTuple):
    """The keys that any member of a class kept, and arrays by key."""

    length: int
    weights: Pointer  # the product of its rows in the members that are not unique
    strata: Pointer


class Hashed(NamedTuple):
    """The keys' hashes, in an open table (see `_slot_of`) and by key."""

    slots: Pointer
    mask: int
    hashes: Pointer


@kernel
def key_column(member: Member) -> Column:
    return column_of(member.synopsis, member.key_column)


@kernel
def describe_member(member: Member, size: int) -> None:
    """Set the scanned share and the threshold. A large class sums over fewer keys."""
    header, column = header_of(member.synopsis), key_column(member)
    member.scanned_share = header.scanned_rows / header.table_rows
    member.threshold = column.key_threshold_1024ths / 1024
    if column.key_count << size > _WORK:
        member.threshold = max(member.threshold, (column.filled_rows << size) / _WORK)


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
def add_keys(member: Member, hashed: Hashed, count: int) -> int:
    """Add a member's keys to the class's, with their rows. Return how many there then are."""
    slots, mask, hashes = hashed
    column = key_column(member)
    own, rows = (
        words_at(member.synopsis + column.keys),
        words_at(member.synopsis + column.key_counts),
    )
    stood_for = 0.0
    for i in range(column.key_count):
        if (own[i] + 1.0) * member.threshold <= rows[i] * HASH_RANGE:
            slot = _slot_of(slots, mask, own[i] + 0)
            if slots[slot] == 0:
                hashes[count] = own[i]
                count += 1
                slots[slot] = count << 32 | own[i]
            member.counts[(slots[slot] >> 32) - 1] = rows[i]
            stood_for += max(rows[i], member.threshold)
    member.coverage = stood_for / column.filled_rows if stood_for > 0.0 else 1.0
    return count


@kernel
def place_entries(member: Member, hashed: Hashed, length: int) -> None:
    """Fill the member's `places`."""
    column, places = key_column(member), shorts_at(member.places)
    hashes = words_at(member.synopsis + column.hashes)
    for entry in range(column.value_count):
        # Whether a slot is empty cannot be predicted, so only a true collision branches.
        key = hashes[entry] + 0
        word = hashed.slots[key & hashed.mask]
        if min(word, (word & 0xFFFFFFFF) ^ key) != 0:
            word = hashed.slots[_slot_of(hashed.slots, hashed.mask, key)]
        places[entry] = (word >> 32) - 1 + (word == 0) * (length + 1)
    places[column.value_count] = length


@kernel
def find_presence(member: Member, keys: Keys, hashes: Pointer) -> None:
    """Set the probability that a unique member has each key.

    It kept too few keys for the other members' frequent ones to be among them. So where it cannot
    have shown a key, it is taken to contain it as often as those that it could show.
    """
    column, scanned, reach = key_column(member), member.scanned_share, HASH_RANGE / member.threshold
    asked, found = 0, 0
    for k in range(keys.length):
        shows = (keys.weights[k] > 0.0) & (hashes[k] < reach)
        asked += shows
        found += shows & (member.counts[k] > 0.0)
    testable = asked * scanned
    contained = blend(testable, float(found), _STRENGTH) / testable if testable > 0.0 else 1.0
    contained = min(contained, 1.0 - 1e-9)

    in_dictionary = column.value_count / max(column.distinct, 1) * scanned
    within = contained * (1 - scanned) / (1 - contained * scanned)
    beyond = contained * (1 - in_dictionary) / (1 - contained * in_dictionary)
    for k in range(keys.length):
        unseen = within if hashes[k] < reach else beyond
        member.presence[k] = 1.0 if member.counts[k] > 0.0 else unseen
    for entry in range(column.value_count):
        member.presence[shorts_at(member.places)[entry]] = 1.0
    member.presence[keys.length] = 0.0


@kernel
def _follow(rate: float, sampled: float, passed: float) -> float:
    """Return a rate of passing, moved towards what a sample shows of its rarer outcome."""
    if sampled <= 0.0:
        return rate
    if rate <= 0.5:
        return min(blend(rate * sampled, passed, _RATE_STRENGTH) / sampled, 1.0)
    failed = blend(max(1.0 - rate, 1e-6) * sampled, sampled - passed, _RATE_STRENGTH)
    return max(1.0 - failed / sampled, 1e-3)


@kernel
def _prior_rows(count: int, sampled: Pointer, passed: Pointer, rates: Pointer) -> float:
    """Return how many rows a stratum's rate is worth, from how alike the rows of one key are."""
    excesses, all_pairs = spread(0.0), spread(0.0)
    for k in range(0, count, lanes.WIDTH):
        rate, rows = load(rates, k), load(sampled, k)
        variance, off = maximum(rate * (1.0 - rate), 1e-6), load(passed, k) - rows * rate
        excesses += lanes.if_less(1.0, rows, off * off / variance - rows, 0.0)
        all_pairs += rows * (rows - 1.0)
    excess, pairs = lanes.total(excesses), lanes.total(all_pairs)
    return min(max(pairs / excess - 1.0, 0.1), 1e4) if excess > 0.0 else 1e4


@kernel
def _tally_keys(member: Member, keys: Keys, first: int, end: int, by_entry: Pointer) -> None:
    """Add kept rows to `by_entry`. Put each key's rows in `shares`, and passes in `inverses`."""
    tally_entries(member.synopsis, member.key_column, member.passing, first, end, by_entry)
    places, length = shorts_at(member.places), keys.length
    sampled, passed, by_key = member.shares, member.inverses, words_at(address_of(member.lifts))
    fill(by_key, length + SPARE_KEYS, 0)
    for entry in range(key_column(member).value_count):
        by_key[places[entry]] += by_entry[entry]
    by_key[length] = 0
    for k in range(length + SPARE_KEYS):
        tally = np.int32(by_key[k] & (PASSED - 1)), np.int32(by_key[k] >> 16)
        sampled[k], passed[k] = tally


@kernel
def find_rates(member: Member, keys: Keys, by_stratum: Pointer, by_entry: Pointer) -> float:
    """Put the share of each key's rows that pass in `lifts`, and return the share of all rows.

    A key's own sampled rows speak first, then those of keys that weigh as much in the join, then
    those of lighter keys.
    """
    column, header = key_column(member), header_of(member.synopsis)
    count, counts, strata, rates = keys.length, member.counts, keys.strata, member.lifts
    # These two arrays are not in use yet, nor are the rates.
    sampled, passed = member.shares, member.inverses
    unique, expected = member.is_unique != 0, member.pass_rate
    fill(by_entry, column.value_count + 1, 0)
    _tally_keys(member, keys, 0, header.uniform_rows, by_entry)
    null_passed, null_rows = divmod(float(by_entry[column.value_count]), PASSED)

    by_key, tallies = words_at(address_of(rates)), words_at(address_of(advance(by_stratum, STRATA)))
    fill(tallies, STRATA, 0)
    for k in range(count):
        tallies[strata[k]] += by_key[k]
    rate = expected
    for stratum in range(STRATA):
        rate = _follow(rate, float(tallies[stratum] % PASSED), float(tallies[stratum] // PASSED))
        by_stratum[stratum] = rate

    # The other rows were chosen for their keys, so they speak for those alone.
    if unique and header.kept_rows > header.uniform_rows:
        _tally_keys(member, keys, header.uniform_rows, header.kept_rows, by_entry)

    for k in range(count):
        rates[k] = by_stratum[strata[k]]
    fill(advance(rates, count), lanes.padded(count) + SPARE_KEYS - count, 1.0)
    prior_rows = 1.0 if unique else _prior_rows(count, sampled, passed, rates)
    scale, totals, passing_totals = (
        0.0 if unique else 1 / member.scanned_share,
        spread(0.0),
        spread(0.0),
    )
    for k in range(0, count, lanes.WIDTH):
        own, seen, passes = load(counts, k), load(sampled, k), load(passed, k)
        rows = maximum(maximum(own * scale, seen), 1.0)
        unseen = (passes + load(rates, k) * prior_rows) / (seen + prior_rows)
        rates_here = (passes + (rows - seen) * unseen) / rows
        lanes.store(rates, k, rates_here)
        stands_for = lanes.if_less(0.0, own, maximum(own, member.threshold), 0.0)
        totals, passing_totals = totals + stands_for, passing_totals + stands_for * rates_here
    total, passing_total = lanes.total(totals), lanes.total(passing_totals)

    if unique:
        return expected
    # Taken from the same rates, so that the sampling error cancels. NULL keys were counted too.
    filled = column.filled_rows / header.scanned_rows
    keyed = passing_total / total if total > 0.0 else expected
    return max(filled * keyed + (1.0 - filled) * _follow(expected, null_rows, null_passed), 1e-12)


@kernel
def stratum_of(weight: float) -> int:
    """Keys whose weights in the join are within a factor of two share a stratum."""
    return min(64 - leading_zeros(int(min(weight, 2.0**62))), STRATA - 1)
