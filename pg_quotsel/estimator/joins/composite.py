"""Joins on several columns, of which each combination is taken to be equally likely."""

from pg_quotsel.estimator.context import Context
from pg_quotsel.estimator.groups.distinct import count_combinations
from pg_quotsel.estimator.groups.sizes import column_part
from pg_quotsel.estimator.joins.members import Join, column_of
from pg_quotsel.synopsis.sections import header_of


def _side(context: Context, join: Join, table: int, classes: int) -> tuple[float, float, bool]:
    """Return a table's distinct keys, the share of its rows that have one, and if it is unique."""
    keys = [key for key in join.keys if key.table == table and (classes >> key.key_class) & 1]
    header, filled, is_unique = header_of(join.tables[table].synopsis), 1.0, False
    for key in keys:
        indexed = join.messages[key.number].unique_classes
        is_unique |= key.is_unique or 0 < indexed == indexed & classes
        filled = min(filled, max(column_of(key).filled_rows, 1) / header.scanned_rows)
    if is_unique:
        return float(header.table_rows), filled, True
    parts = [column_part(table, key.place, 0, key.values) for key in keys]
    return count_combinations(context, join.tables[table], parts), filled, False


def join_on_several(
    context: Context, join: Join, first: int, second: int, classes: int
) -> tuple[float, float]:
    """Return two tables' selectivity, and the share of the first's rows that find a match."""
    own_keys, own_filled, is_unique = _side(context, join, first, classes)
    their_keys, their_filled, are_unique = _side(context, join, second, classes)
    # The other side's keys are among those of a unique one, or else of the one that has more.
    keys = max(own_keys, their_keys)
    if is_unique != are_unique:
        keys = own_keys if is_unique else their_keys
    selectivity = own_filled * their_filled / keys

    rate, rows = (
        min(join.tables[second].selectivity, 1.0),
        header_of(join.tables[second].synopsis).table_rows,
    )
    some_pass = 1 - (1 - rate) ** max(rows / their_keys, 1.0)
    return selectivity, min(selectivity * rows * rate, some_pass * min(their_keys / own_keys, 1.0))
