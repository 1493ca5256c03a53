import signal

import pytest

pytest.register_assert_rewrite("tests.server.plans")

pytest_plugins = [
    "tests.fixtures.server",
    "tests.fixtures.database",
    "tests.fixtures.sanitizer",
    "tests.fixtures.internal_errors",
]


def pytest_configure():
    # A shell's background job ignores Ctrl-C, and so would every process that a test sends it to.
    signal.signal(signal.SIGINT, signal.default_int_handler)
