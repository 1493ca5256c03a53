import doctest
from pathlib import Path


def test_the_python_reference_shows_real_output():
    page = Path(__file__).parents[2] / "docs" / "developers" / "python.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert (failed, attempted > 0) == (0, True)
