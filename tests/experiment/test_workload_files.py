import pytest

from pg_quotsel.errors import InvalidInput
from pg_quotsel.experiment.workload import Query, read_workloads
from pg_quotsel.experiment.workload.injections import read_injections

SCRIPT = (
    "-- Städte; one\nSELECT 'Zürich;';\n\n/* ; /* ; */ */ SELECT $x$;$x$,\n \";\";;\nSELECT 3 -- ;"
)
STATEMENTS = [(2, "SELECT 'Zürich;'"), (4, 'SELECT $x$;$x$,\n ";"'), (6, "SELECT 3")]


@pytest.fixture
def read(tmp_path):
    def read(content, name="queries.sql", encoding=None):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_workloads([tmp_path / name], encoding).queries

    return read


def located(queries):
    return [(query.line, query.text) for query in queries]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_script_reads_alike_however_it_was_saved(read, encoding, line_end):
    assert located(read(SCRIPT.replace("\n", line_end).encode(encoding))) == STATEMENTS


def test_code_page_is_asked_for_and_then_used(read):
    with pytest.raises(InvalidInput, match=r"(?s)line 1: byte 0xe4 .* --encoding"):
        read(SCRIPT.encode("cp1252"))
    assert located(read(SCRIPT.encode("cp1252"), encoding="cp1252")) == STATEMENTS


def test_code_page_is_not_needed_for_comments(read):
    assert read("-- Städte\nSELECT 1".encode("cp1252")) == [Query("SELECT 1")]


@pytest.mark.parametrize(
    ("script", "texts"),
    [
        ("\\echo it's\nSELECT 'a' \\gx\nSELECT E'\\';'", ["SELECT 'a'", "SELECT E'\\';'"]),
        (
            "selct 1; SELECT (2; SELECT 'é', 3x; TABLE t",
            ["selct 1", "SELECT (2", "SELECT 'é', 3x", "TABLE t"],
        ),
        (
            "\ufeffSELECT 1;\ufeffSELECT 2;\n\ufeffSELECT 3\x1a",
            ["SELECT 1", "SELECT 2", "SELECT 3"],
        ),
        (
            "CREATE PROCEDURE p() BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END; TABLE t",
            ["CREATE PROCEDURE p() BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END", "TABLE t"],
        ),
    ],
    ids=["psql commands", "syntax errors", "concatenated", "function body"],
)
def test_statements_end_where_psql_ends_them(read, script, texts):
    assert [query.text for query in read(script)] == texts


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("SELECT 'é';\nSELECT 'open;\nSELECT 2;", "line 2: unterminated quoted string"),
        ("SELECT 1;\n\n/* open", "line 3: unterminated /\\* comment"),
        ("SELECT $$;", "line 1: unterminated dollar-quoted"),
        ("-- nothing\n;", "has no queries"),
        (b"PGDMP\x01\x0e\x00\x04\x08", "is not text"),
    ],
)
def test_unreadable_script_names_the_cause(read, content, message):
    with pytest.raises(InvalidInput, match=message):
        read(content)


def test_folder_is_read_in_natural_order(tmp_path):
    (tmp_path / "more").mkdir()
    for name in ["10.sql", "2.SQL", "more/1.sql", "._2.sql", "notes.txt"]:
        (tmp_path / name).write_text(f"SELECT '{name}'")
    names = [query.text.split("'")[1] for query in read_workloads([tmp_path]).queries]
    assert names == ["2.SQL", "10.sql", "more/1.sql"]


@pytest.mark.parametrize(
    "content",
    [
        '1234\tSELECT "a", 2; \n',
        'Slow queries\n\nROWS\tQuery\t\n# checked\n1,234\t"SELECT ""a"", 2;"\t\n\t\t\n',
        'id;query;rows\n7;"SELECT ""a"", 2;";1.234\n',
        'rows,query\n1234.0,SELECT "a", 2;\nrows,query\n',
        'rows\t\tquery\n1.234E+03\t\tSELECT "a", 2;',
    ],
)
def test_table_reads_alike_however_it_was_saved(read, content):
    assert read(content.encode("utf-16"), "queries.tsv") == [Query('SELECT "a", 2;', 1234)]


def test_quoted_query_may_span_lines(read):
    queries = read('rows\tquery\n1\t"SELECT\n\n-- one\n1"\n\tSELECT 2', "queries.tsv")
    assert located(queries) == [(2, "SELECT\n\n-- one\n1"), (6, "SELECT 2")]
    assert [query.true_rows for query in queries] == [1, None]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("25,000\tSELECT 1", "could be 25 or 25000"),
        ("#N/A\tSELECT 1", "'#N/A' is not a row count"),
        ("2.5\tSELECT 1", "'2.5' is not a row count"),
        ('1\t"SELECT 1\n2\tSELECT 2', "badly quoted"),
    ],
)
def test_doubtful_row_is_not_guessed_at(read, row, message):
    with pytest.raises(InvalidInput, match=f"line 2: .*{message}"):
        read(f"rows\tquery\n{row}", "queries.tsv")


@pytest.mark.parametrize(
    "rows", ["0,a,1", "1,,1", "1,a,-1", "1,a,nan", "1,'a,1", "1,a b,1\n1,b a,2"]
)
def test_bad_injection_names_its_line(tmp_path, rows):
    (tmp_path / "counts.csv").write_text(f"query,aliases,rows\n{rows}")
    with pytest.raises(InvalidInput, match=f"line {2 + rows.count(chr(10))}"):
        read_injections(tmp_path / "counts.csv")
