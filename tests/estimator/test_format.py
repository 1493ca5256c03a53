"""The stored form of a synopsis."""

import os
import random
from collections import Counter

import numpy as np
import pytest

from pg_quotsel.errors import QuotselError
from pg_quotsel.estimator.answers import describe_synopsis
from pg_quotsel.synopsis.format import DamagedSynopsis, Synopsis
from tests.estimator.fuzzing import damage
from tests.estimator.tables import answer, filtered, synopsis_of


@pytest.fixture(scope="module")
def sound():
    ids = np.random.default_rng(0).permutation(3000)
    return synopsis_of(ids, ids // 7, ids // 7 % 5, budget=60_000, rows=300)


def test_any_cut_or_flipped_bit_is_noticed(sound):
    rng = random.Random(0)
    for _ in range(300):
        place = rng.randrange(len(sound.data))
        flipped = bytearray(sound.data)
        flipped[place] ^= 1 << rng.randrange(8)
        for data in (sound.data[:place], bytes(flipped)):
            with pytest.raises(DamagedSynopsis):
                Synopsis(data)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damage_under_a_right_checksum_is_refused_or_harmless(sound):
    """Compiled, a wild read would end this process. As plain Python, it is an IndexError."""
    attempts = 300 if os.environ.get("NUMBA_DISABLE_JIT") else 3000
    rng, outcomes = random.Random(1), Counter()
    tests = dict.fromkeys(range(3), lambda values: values % 3 == 0)
    for _ in range(attempts):
        try:
            synopsis = Synopsis(damage(sound.data, rng))
        except DamagedSynopsis:
            outcomes["refused"] += 1
            continue
        describe_synopsis(synopsis)
        if len(synopsis.rows) < 3 or not all(row.hash_family for row in synopsis.rows):
            continue
        try:
            scan = filtered(synopsis, tests, 0.1)
            answer(scan)
            for width in (1, 2):
                answer(scan, filtered(sound, {}), width=width)
            answer(scan, group_by=(0, 2), rows=300)
            outcomes["estimated"] += 1
        except (QuotselError, ArithmeticError, ValueError):
            outcomes["raised"] += 1
    assert min(outcomes["refused"], outcomes["estimated"]) > attempts / 6
