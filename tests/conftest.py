pytest_plugins = ["tests.fixtures.server", "tests.fixtures.database", "tests.fixtures.sanitizer"]
