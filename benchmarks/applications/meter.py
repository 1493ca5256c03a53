"""Time the statements of a request inside psycopg, which both applications use."""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psycopg


@dataclass
class Measurement:
    statements: int = 0
    database_ms: float = 0
    wall_ms: float = 0
    cancelled: bool = False
    answer: object = None


def measure(request: Callable[..., object], *arguments: object) -> Measurement:
    """Make a request. A statement that times out counts for the time that it took."""
    result = Measurement()
    originals = psycopg.Cursor.execute, psycopg.Cursor.executemany
    psycopg.Cursor.execute, psycopg.Cursor.executemany = (_timed(m, result) for m in originals)
    # A collection of the application's garbage must not fall inside a statement's time.
    gc.disable()
    start = time.perf_counter()
    try:
        result.answer = request(*arguments)
    except Exception:
        # Each application wraps the driver's error in its own.
        if not result.cancelled:
            raise
    finally:
        result.wall_ms = 1000 * (time.perf_counter() - start)
        gc.enable()
        psycopg.Cursor.execute, psycopg.Cursor.executemany = originals
    return result


def _timed(method: Callable[..., Any], result: Measurement) -> Callable[..., Any]:
    def timed(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        try:
            return method(*arguments, **options)
        except psycopg.errors.QueryCanceled:
            result.cancelled = True
            raise
        finally:
            result.database_ms += 1000 * (time.perf_counter() - start)
            result.statements += 1

    return timed
