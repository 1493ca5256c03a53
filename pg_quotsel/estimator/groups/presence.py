"""Which of a table's sampled rows are in a join's result."""

import math
from typing import NamedTuple

import numpy as np

from pg_quotsel.estimator.context import Context, mix, recall
from pg_quotsel.estimator.joins.members import Join, Key, is_filtered
from pg_quotsel.estimator.joins.profiles import profile_along
from pg_quotsel.estimator.tables import count_set
from pg_quotsel.native.primitives import Bytes, Floats, scratch, view
from pg_quotsel.synopsis.sections import header_of, uniform_codes_of


class Presence(NamedTuple):
    """A table's rows in a join: `kept` samples `rows` rows, of which a `share` is there."""

    rows: float
    share: float
    kept: Bytes  # [uniform rows]
    rates: Floats  # [the join's keys] of a filter on the unique side that the sample does not show


def _weigh_by_matches(
    context: Context, join: Join, own: Key, rates: Floats, weights: Floats
) -> bool:
    """Weigh a table's rows by their matches on one key. Tell whether a row may have several."""
    repeats, codes = False, uniform_codes_of(own.synopsis, own.place)
    for other in join.classes[own.key_class]:
        if other.table == own.table or (other.is_unique and not is_filtered(other)):
            continue
        along = profile_along(context, other, own)
        if other.is_unique and not along.rate_varies:
            rates[own.number] *= other.member.pass_rate
        else:
            by_entry = along.rate if other.is_unique else along.fine
            for row in range(len(codes)):
                weights[row] *= by_entry[min(int(codes[row]), len(by_entry) - 1)]
        repeats |= not other.is_unique
    return repeats


def _draw_rows(weights: Floats, passing: Bytes, mean: float, repeats: bool, kept: Bytes) -> float:
    """Keep the passing rows in proportion to their chance of being in a join's result.

    A row is there `mean` times on average, in proportion to its weight, and more than once only if
    it `repeats`. Return the chance of the likeliest, which is always kept, or 0 if none has any.
    """
    total, count, most = 0.0, 0.0, 0.0
    for row in range(len(weights)):
        passes = 1.0 if len(passing) == 0 or passing[row] != 0 else 0.0
        weights[row] *= passes
        total, count, most = total + weights[row], count + passes, max(most, weights[row])
    if total <= 0.0:
        return 0.0
    scale = mean * count / total
    likeliest = -math.expm1(-scale * most) if repeats else min(scale * most, 1.0)
    for row in range(len(weights)):
        times = scale * weights[row]
        # Within a hundredth of 1 - exp(-times), and cheaper.
        chance = 1.0 - 1.0 / (1.0 + times * (1.0 + times * (0.5 + times / 4))) if repeats else times
        # The rows are in random order, so an evenly spread sequence serves as their dice.
        kept[row] = chance * 65536.0 > likeliest * ((row * 40503) & 0xFFFF)
    return likeliest


@scratch
def _draw(
    context: Context, join: Join, table: int, joined: float, rates: Floats, kept: Bytes
) -> float:
    member, weights = join.members[table], np.ones(len(kept))
    # With nothing known of what it is joined to, each row is there equally often.
    repeats = joined > 1.01 * member.passing_rows and member.classes != 0
    rates[:] = 1.0
    for key in join.keys:
        if key.table == table:
            repeats |= _weigh_by_matches(context, join, key, rates, weights)
    return _draw_rows(
        weights, member.passing, joined / max(member.passing_rows, 1e-9), repeats, kept
    )


def presence_in(context: Context, join: Join, name: int, joined: float, table: int) -> Presence:
    """Return a table's presence in a join of so many rows.

    The name is of all that decides those rows. A query asks again for each of its groupings.
    """
    member, sampled = join.members[table], header_of(join.tables[table].synopsis).uniform_rows
    data, is_new = recall(context, mix(name, table), 8 * (1 + len(join.keys)) + sampled)
    likeliest, rates = view(data, np.float64, 0, 1), view(data, np.float64, 8, len(join.keys))
    kept = data[len(data) - sampled :]
    if is_new:
        likeliest[0] = _draw(context, join, table, joined, rates, kept)
    count = count_set(kept)
    if not count:
        return Presence(min(joined, member.passing_rows), 1.0, kept, rates)
    rows = member.passing_rows * count / (member.passed if len(member.passing) else sampled)
    return Presence(rows, min(likeliest[0], joined / rows), kept, rates)
