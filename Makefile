# The commands use the first pg_config on PATH.
PYTHON = .venv/bin/python

.PHONY: setup setup-dev demo test lint
.NOTPARALLEL:

setup:
	@bash scripts/setup.sh

setup-dev:
	@bash scripts/setup.sh dev

demo: setup
	.venv/bin/pg-quotsel demo

test: setup-dev
	$(PYTHON) -m pytest

lint: setup-dev
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	@mkdir -p build/lint
	$(MAKE) --silent --always-make -C build/lint -f ../../planner_hook/Makefile with_llvm=no COPT=-Werror
