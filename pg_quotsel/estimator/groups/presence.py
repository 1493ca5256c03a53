"""Which of a table's sampled rows are in a join's result."""

from pg_quotsel.estimator.common.tables import key_at, table_at, table_of
from pg_quotsel.estimator.common.work import failed, mix, recall
from pg_quotsel.estimator.joins.through_keys import lay_profile
from pg_quotsel.estimator.records import Grouped, Grouping, Presence, Work
from pg_quotsel.kernels.layout import Profile
from pg_quotsel.kernels.primitives.entry import Pointer, kernel
from pg_quotsel.kernels.primitives.memory import address_of, fill, floats_at, take_floats
from pg_quotsel.kernels.primitives.records import local_record, record_at
from pg_quotsel.kernels.synopsis.groups import draw_joined_rows, weigh_rows
from pg_quotsel.kernels.synopsis.sections import bytes_at, header_of

_PRESENCE_WORDS = len(Presence.kinds)


@kernel
def _weigh_by_matches(work: Work, number: int, presence: Presence, weights: Pointer) -> bool:
    """Weigh a table's rows by their matches on one key. Tell whether a row may have several."""
    own, repeats = key_at(work, number), False
    for k in range(own.first, own.end):
        other = key_at(work, k)
        if other.table == own.table or (other.is_unique and not table_of(work, other).passing):
            continue
        along = lay_profile(work, other, own, local_record(Profile))
        if other.is_unique and not along.rate_varies:
            presence.rates[number] *= table_of(work, other).pass_rate
        elif not failed(work):
            by_entry = along.rate if other.is_unique else along.fine
            weigh_rows(table_of(work, own).synopsis, own.place, by_entry, weights)
        repeats |= not other.is_unique
    return repeats


@kernel
def _draw(work: Work, number: int, joined: float, presence: Presence) -> None:
    table = table_at(work, number)
    sampled = header_of(table.synopsis).uniform_rows
    weights = take_floats(work.arena, sampled)
    if failed(work):
        return
    fill(weights, sampled, 1.0)
    fill(presence.rates, work.key_count, 1.0)
    fill(presence.kept, sampled, 0)
    # With nothing known of what it is joined to, each row is there equally often.
    repeats = joined > 1.01 * table.passing_rows and table.classes != 0
    for k in range(work.key_count):
        if key_at(work, k).table == number:
            repeats |= _weigh_by_matches(work, k, presence, weights)

    mean, kept, count = joined / table.passing_rows, presence.kept, 0
    share = draw_joined_rows(weights, sampled, table.passing, mean, repeats, kept)
    for row in range(sampled):
        count += kept[row]
    presence.rows, presence.share, presence.kept_count = min(joined, table.passing_rows), 1.0, count
    if count:
        presence.rows = table.passing_rows * count / (table.passed if table.passing else sampled)
        presence.share = min(share, joined / presence.rows)


@kernel
def presence_of(work: Work, grouping: Grouping, number: int) -> Presence:
    """Check `failed` before using it. A query asks again for each of its keys and columns."""
    member = record_at(Grouped, grouping.members, number)
    if member.presence == 0:
        fixed = _PRESENCE_WORDS + work.key_count
        sampled = header_of(table_at(work, number).synopsis).uniform_rows
        words, is_new = recall(work, mix(grouping.name, number), fixed + sampled // 8 + 1)
        member.presence = start = address_of(words)
        if is_new and not failed(work):
            presence = record_at(Presence, words, 0)
            presence.rates = floats_at(start + 8 * _PRESENCE_WORDS)
            presence.kept = bytes_at(start + 8 * fixed)
            _draw(work, number, grouping.rows, presence)
    return record_at(Presence, bytes_at(member.presence), 0)
