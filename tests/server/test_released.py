"""What a release stored or dumped still opens."""

import sys
from pathlib import Path

import pytest

from tests.server.plans import estimate

RELEASED = Path(__file__).with_name("released")
DECLARED = "SELECT * FROM t WHERE c IN (0.5, 1.5) AND (lower(b) LIKE 'v%' OR a IS NULL) AND id > 9"


@pytest.mark.skipif(sys.byteorder != "little", reason="a synopsis has its machine's byte order")
@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.sql")), ids=lambda path: path.stem)
def test_it_opens_whole(plain_db, path):
    db, (kind, version) = plain_db, path.stem.split("-")
    wanted = f"VERSION '{version}'" if kind == "stored" else ""
    db.execute(f"CREATE EXTENSION pg_quotsel {wanted} CASCADE")
    db.execute(path.read_text())
    db.execute("ALTER EXTENSION pg_quotsel UPDATE")

    assert estimate(db, "SELECT * FROM t WHERE a = 2 AND b = 'v2'") == 20
    assert estimate(db, "SELECT * FROM t x JOIN t y USING (id) WHERE x.a = 1 AND y.a = 2") == 1
    assert estimate(db, DECLARED) == 77
