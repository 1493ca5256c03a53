import tempfile
from pathlib import Path

import pytest

from pg_quotsel.deploy.account import server_account
from pg_quotsel.deploy.installation import find_installation
from pg_quotsel.deploy.prefix import create_prefix


@pytest.fixture
def public_folder():
    """A temporary folder that, unlike tmp_path, the server's user can enter."""
    with tempfile.TemporaryDirectory(prefix="quotsel-test-", dir="/tmp") as name:
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture
def prefix(public_folder):
    """A private PostgreSQL installation without pg_quotsel."""
    return create_prefix(find_installation(), public_folder / "prefix", server_account())
