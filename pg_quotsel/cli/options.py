"""Options that several subcommands take."""

import argparse
from collections.abc import Callable
from contextlib import suppress


def add_pg_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--pg-config",
        metavar="PATH",
        help="the pg_config of the PostgreSQL to use (default: the first on PATH)",
    )


def add_settings(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_parse_setting,
        metavar="NAME=VALUE",
        help=f"{meaning}; may be repeated",
    )


def _parse_setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def within(kind: Callable[[str], float], lowest: float, highest: float) -> Callable[[str], float]:
    """Return an option's type: a number of this kind, from `lowest` to `highest`."""

    def parse(text: str) -> float:
        with suppress(ValueError):
            if lowest <= (value := kind(text)) <= highest:
                return value
        noun = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {noun} from {lowest} to {highest}")

    return parse
