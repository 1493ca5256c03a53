import pytest

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import Query, count_true_rows, q_error, read_tsv


@pytest.mark.parametrize("header", [b"", b"rows\tquery\r\n", b"\xef\xbb\xbfrows\tquery\n"])
def test_tsv_gives_counts_and_queries(tmp_path, header):
    path = tmp_path / "queries.tsv"
    path.write_bytes(header + b"3\tSELECT 'a\tb'\r\n\n0\tSELECT \"x\"")
    assert read_tsv(path) == [Query("SELECT 'a\tb'", 3), Query('SELECT "x"', 0)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"rows\tquery\n-1\tSELECT 1", "line 2"),
        (b"SELECT 1", "line 1"),
        (b"1\tSELECT 1\n2\t", "line 2"),
        (b"1\tSELECT '\xe9'", "not UTF-8"),
    ],
)
def test_malformed_tsv_names_its_fault(tmp_path, content, message):
    path = tmp_path / "queries.tsv"
    path.write_bytes(content)
    with pytest.raises(InvalidInput, match=message):
        read_tsv(path)


def test_only_unknown_counts_are_counted(plain_db):
    unknown = "SELECT * FROM generate_series(1, 10) AS n WHERE n % 2 = 0 -- even"
    queries = count_true_rows(plain_db, [Query(unknown), Query("SELECT 1 / 0", 7)])
    assert [query.true_rows for query in queries] == [5, 7]


@pytest.mark.parametrize(("estimated", "true", "expected"), [(2, 8, 4), (8, 2, 4), (0.2, 0, 1)])
def test_q_error(estimated, true, expected):
    assert q_error(estimated, true) == expected
