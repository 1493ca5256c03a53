import pytest

pytest.register_assert_rewrite("tests.server.plans")

pytest_plugins = ["tests.fixtures.server", "tests.fixtures.database", "tests.fixtures.sanitizer"]
