"""The sampled keys of a class, numbered, with each table's rows by key. No filter changes this."""

from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.context import Context, mix, recall
from pg_quotsel.estimator.evidence import blend
from pg_quotsel.estimator.joins.members import Key, column_of
from pg_quotsel.estimator.tuning import tuning
from pg_quotsel.native.primitives import (
    Bytes,
    Float32s,
    Floats,
    Integers,
    Shorts,
    bit_length,
    scratch,
    view,
)
from pg_quotsel.synopsis.sections import hashes_of, header_of

STRATA = 64
# After the last key come these: one for NULL, and some that stand for all keys that no table kept.
# With only one of those, each addition to its tally would wait for the last.
SPARE_KEYS = 9
_HASH_RANGE = 2.0**32
_HASH_MASK = 0xFFFFFFFF


class KeyRows(NamedTuple):
    """One table's rows by key."""

    scanned_share: float
    threshold: float  # a key with c scanned rows was kept with the chance min(c / threshold, 1)
    coverage: Floats  # [1] the rows that its kept keys stand for, over those that it has
    counts: Float32s  # [keys] its scanned rows, if it kept the key
    presence: Float32s  # [keys] if it is unique, the chance that it has the key
    key_of: Shorts  # [entries] the key of each entry of its dictionary


class KeyIndex(NamedTuple):
    """The keys that any table of a class kept."""

    length: int
    weights: Float32s  # [keys] the product of the counts of the tables that are not unique
    strata: Bytes  # [keys] the binary logarithm of the weight
    tables: list[KeyRows]


def _slot_of(slots: Integers, key: int) -> int:
    """Return where a hash is in an open table, or where it would go.

    A slot is 0, or has the hash in its low half and the key's number, plus one, in its high half.
    """
    slot = key & (len(slots) - 1)
    while slots[slot] != 0 and slots[slot] & _HASH_MASK != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


def _add_keys(key: Key, rows: KeyRows, slots: Integers, hashes: Integers, count: int) -> int:
    """Add a table's keys to the class's, with their rows. Return how many there then are."""
    column, stood_for = column_of(key), 0.0
    kept = view(key.synopsis, np.uint32, column.keys, column.key_count)
    counts = view(key.synopsis, np.uint32, column.key_counts, column.key_count)
    for i in range(len(kept)):
        if (kept[i] + 1.0) * rows.threshold <= float(counts[i]) * _HASH_RANGE:
            its_hash = 0 + int(kept[i])
            slot = _slot_of(slots, its_hash)
            if slots[slot] == 0:
                hashes[count], count = its_hash, count + 1
                slots[slot] = count << 32 | its_hash
            rows.counts[(slots[slot] >> 32) - 1] = counts[i]
            stood_for += max(float(counts[i]), rows.threshold)
    rows.coverage[0] = stood_for / column.filled_rows if stood_for > 0.0 else 1.0
    return count


def _find_entries(key: Key, rows: KeyRows, slots: Integers, length: int) -> None:
    hashes = hashes_of(key.synopsis, key.place)
    for entry in range(len(hashes)):
        # Whether a slot is empty cannot be predicted, so only a true collision branches.
        its_hash = 0 + int(hashes[entry])
        word = slots[its_hash & (len(slots) - 1)]
        if min(word, (word & _HASH_MASK) ^ its_hash) != 0:
            word = slots[_slot_of(slots, its_hash)]
        rows.key_of[entry] = (
            (word >> 32) - 1 + (word == 0) * (length + 2 + entry % (SPARE_KEYS - 1))
        )
    rows.key_of[len(hashes)] = length


def _find_presence(key: Key, rows: KeyRows, weights: Float32s, hashes: Integers) -> None:
    """Set the chance that a unique table has each key.

    It kept too few keys for the other tables' frequent ones to be among them. So where it cannot
    have shown a key, it is taken to contain it as often as those that it could show.
    """
    column, scanned, reach = column_of(key), rows.scanned_share, _HASH_RANGE / rows.threshold
    asked, found = 0, 0
    for k in range(len(hashes)):
        could_show = (weights[k] > 0.0) & (hashes[k] < reach)
        asked += int(could_show)
        found += int(could_show & (rows.counts[k] > 0.0))
    expected, contained = asked * scanned, 1.0
    if expected > 0.0:
        contained = blend(expected, float(found), tuning.guessed_model) / expected
    contained = min(contained, 1.0 - 1e-9)

    # By Bayes's rule, P(has it | not seen) = P(has it) P(missed) / P(not seen).
    in_dictionary = column.value_count / max(column.distinct, 1) * scanned
    within = contained * (1 - scanned) / (1 - contained * scanned)
    beyond = contained * (1 - in_dictionary) / (1 - contained * in_dictionary)
    for k in range(len(hashes)):
        unseen = within if hashes[k] < reach else beyond
        rows.presence[k] = 1.0 if rows.counts[k] > 0.0 else unseen
    for entry in range(column.value_count):
        rows.presence[rows.key_of[entry]] = 1.0


@scratch
def _build(keys: list[Key], tables: list[KeyRows], weights: Float32s, strata: Bytes) -> int:
    """Fill the index, and return the number of keys."""
    slots = np.zeros(4 << bit_length(len(weights)), np.int64)
    hashes, length, is_any_repeated = np.empty(len(weights), np.int64), 0, False
    for i, key in enumerate(keys):
        length = _add_keys(key, tables[i], slots, hashes, length)
    for i, key in enumerate(keys):
        is_any_repeated |= not key.is_unique
        counts = tables[i].counts
        for k in range(0 if key.is_unique else length):
            weight = float(weights[k])
            weights[k] = min(max(weight, max(weight, 1.0) * counts[k]), 1e30)
    for k in range(length):
        strata[k] = bit_length(int(min(weights[k], 2.0**62)))
    for i, key in enumerate(keys):
        _find_entries(key, tables[i], slots, length)
        if key.is_unique and is_any_repeated:
            _find_presence(key, tables[i], weights, hashes[:length])
    return length


def _bytes_of(key: Key, room: int) -> int:
    return 8 * (2 + room + column_of(key).value_count // 4)


def _key_rows(key: Key, size: int, data: Bytes, room: int) -> KeyRows:
    header, column = header_of(key.synopsis), column_of(key)
    threshold = column.key_threshold_1024ths / 1024
    # A large class has many subsets, and sums over fewer keys.
    if column.key_count << size > tuning.class_work:
        threshold = max(threshold, (column.filled_rows << size) / tuning.class_work)
    return KeyRows(
        header.scanned_rows / header.table_rows,
        threshold,
        view(data, np.float64, 0, 1),
        view(data, np.float32, 8, room),
        view(data, np.float32, 8 + 4 * room, room),
        view(data, np.uint16, 8 + 8 * room, column.value_count + 1),
    )


def key_index(context: Context, keys: list[Key]) -> KeyIndex:
    """Return a class's index, from the memo if it has had these columns in this order."""
    name, room = 0, 16
    for key in keys:
        name = mix(mix(mix(name + 1, key.serial), key.place), int(key.is_unique))
        room += (column_of(key).key_count + 7) & -8
    if room >= 2**16:
        raise OverflowError("the tables of a join have too many keys")
    starts = [8 + 5 * room]
    for key in keys:
        starts.append(starts[-1] + _bytes_of(key, room))

    data, is_new = recall(context, name, starts[-1])
    length, weights = view(data, np.int64, 0, 1), view(data, np.float32, 8, room)
    strata = data[8 + 4 * room : 8 + 5 * room]
    tables = [_key_rows(keys[i], len(keys), data[starts[i] :], room) for i in range(len(keys))]
    if is_new:
        length[0] = _build(keys, tables, weights, strata)
    return KeyIndex(int(length[0]), weights, strata, tables)
