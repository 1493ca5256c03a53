"""The loops of a build that run once for each pair of columns."""

from pg_quotsel.kernels.primitives.entry import Pointer, entry_point
from pg_quotsel.kernels.primitives.memory import address_of


@entry_point("i64", "i32*", "i32*", "i32*", returns="void")
def order_rows(rows: int, codes: Pointer, starts: Pointer, order: Pointer) -> None:
    """List the rows by their codes, given where each code's rows start. That is overwritten."""
    for row in range(rows):
        order[starts[codes[row]]] = row
        starts[codes[row]] += 1


@entry_point("i64", "i32*", "i32*", "i32*", "i32*", "i32*", "i32*", "i32*")
def find_combinations(
    rows: int, order: Pointer, ordered: Pointer, others: Pointer, latest: Pointer,
    firsts: Pointer, seconds: Pointer, counts: Pointer,
) -> int:  # fmt: skip
    """List two columns' distinct combinations and their rows, and return how many there are.

    `ordered` has the first column's codes in `order`, which sorts them. `latest` has -1 for each
    code of the other, and then the last combination with it. `counts` must be zeroed.
    """
    found, start, current = 0, 0, -1
    for i in range(rows):
        first, second = ordered[i], others[order[i]]
        start, current = found if first != current else start, first
        # Written without a branch, which could not be predicted.
        is_new = latest[second] < start
        place = found if is_new else latest[second]
        firsts[found], seconds[found], latest[second] = first, second, place
        counts[place] += 1
        found += is_new
    return found


@entry_point("i64", "i32*", "i32*", "u8*", "u8*", "i64", "i32*", "i32*", returns="void")
def count_cells(
    rows: int, firsts: Pointer, seconds: Pointer, down: Pointer, across: Pointer, width: int,
    counts: Pointer, cells: Pointer,
) -> None:  # fmt: skip
    """Add each pair of codes to the cell of their bins, with its count or, with none, once."""
    is_counted = address_of(counts) != 0
    for i in range(rows):
        cells[down[firsts[i]] * width + across[seconds[i]]] += counts[i] if is_counted else 1
