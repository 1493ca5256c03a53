# The commands use the first pg_config on PATH. `make test PG=18` fetches that version instead, and
# so does `make lint PG=18`. TESTS chooses among the tests.
PYTHON = .venv/bin/python
ifdef PG
WITH_SERVER = pg_config=$$(bash scripts/postgresql.sh '$(PG)') && PATH="$${pg_config%/*}:$$PATH"
endif

.PHONY: setup setup-dev demo deb test lint
.NOTPARALLEL:

setup:
	@bash scripts/setup.sh

setup-dev:
	@bash scripts/setup.sh dev

demo: setup
	.venv/bin/pg-quotsel demo

deb:
	@bash scripts/deb.sh

test: setup-dev
	$(WITH_SERVER) $(PYTHON) -m pytest --numprocesses=2 --dist=loadfile $(TESTS)

lint: setup-dev
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	@mkdir -p build/lint
	$(WITH_SERVER) $(MAKE) --silent --always-make -C build/lint -f ../../planner_hook/Makefile with_llvm=no COPT=-Werror
