"""Compiling the kernels ahead of time: python -m pg_quotsel.native.build [FOLDER]."""

from pg_quotsel.native.build.shared_library import build_library

__all__ = ["build_library"]
