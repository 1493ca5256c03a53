"""The q-errors (median / 95th / 99th / max) of HAVING sum(...) > x on real data.

Each bound is one that leaves a half, a tenth, a hundredth or a thousandth of the groups.
"""

from collections.abc import Iterator

from benchmarks.workloads import (
    Connection,
    enable_all,
    parse_options,
    percentiles,
    print_row,
    q_errors,
    server,
)
from pg_quotsel.experiment import datasets
from pg_quotsel.experiment.workload import Query

SHARES = (0.5, 0.1, 0.01, 0.001)
# The rows, the ways to group them, and the columns to sum.
SUMS = (
    ("flights", ("tailnum", "flight", "dest, month"), ("distance", "dep_delay", "air_time")),
    ("flights WHERE origin = 'JFK'", ("tailnum", "month, day"), ("distance", "arr_delay")),
    ("flights JOIN planes USING (tailnum)", ("flight",), ("distance", "seats")),
    ("posts", ("owneruserid", "lasteditoruserid"), ("score", "viewcount", "commentcount")),
    ("posts WHERE posttypeid = 1", ("owneruserid",), ("favoritecount", "answercount")),
    ("posts JOIN users u ON u.id = owneruserid", ("owneruserid", "u.id"), ("score",)),
    ("users", ("reputation", "creationdate::date"), ("views", "upvotes")),
    ("census", ("age, occupation", "hours_per_week, education"), ("capital_gain", "age")),
)


def queries(db: Connection, share: float) -> Iterator[Query]:
    for rows, groupings, columns in SUMS:
        for keys in groupings:
            for column in columns:
                sums = f"SELECT sum({column}) AS total FROM {rows} GROUP BY {keys}"
                place = "percentile_disc(%s) WITHIN GROUP (ORDER BY total DESC)"
                ranked = f"SELECT {place} FROM ({sums}) sums WHERE total IS NOT NULL"
                [(bound,)] = db.execute(ranked, (share,))
                query = f"{sums} HAVING sum({column}) > {bound}"
                [(count,)] = db.execute(f"SELECT count(*) FROM ({query}) kept")
                yield Query(text=query, true_rows=count)


def main() -> None:
    options = parse_options(__doc__)
    with server() as (_, db):
        datasets.load_flights(db)
        datasets.load_census(db, options.data)
        datasets.load_stats(db, options.data)
        enable_all(db)
        print_row("groups kept", "queries", "PostgreSQL", "pg_quotsel")
        for share in SHARES:
            drawn = list(queries(db, share))
            ours = q_errors(db, drawn, f"HAVING, {share}")
            db.execute("SET quotsel.enabled = off")
            print_row(share, len(drawn), percentiles(q_errors(db, drawn)), percentiles(ours))
            db.execute("RESET quotsel.enabled")


if __name__ == "__main__":
    main()
