# The commands use the first pg_config on PATH. `make test PG=18` fetches that version instead, and
# so does `make lint PG=18`. `make test PG=18 PYTHON_VERSION=3.13` chooses the server's Python too.
# TESTS chooses among the tests.
VENV = .venv
PYTHON = $(VENV)/bin/python
# Container images set PYTHON_VERSION in the environment, for ends of their own.
ifeq ($(origin PYTHON_VERSION),command line)
ifndef PG
$(error PYTHON_VERSION needs PG too, as in: make test PG=17 PYTHON_VERSION=3.13)
endif
SERVER_PYTHON = $(PYTHON_VERSION)
VENV = build/venv/$(PYTHON_VERSION)
endif
ifdef PG
WITH_SERVER = pg_config=$$(bash scripts/postgresql.sh '$(PG)' '$(SERVER_PYTHON)') && PATH="$${pg_config%/*}:$$PATH"
endif

.PHONY: setup setup-dev demo deb test lint
.NOTPARALLEL:

setup:
	@bash scripts/setup.sh

setup-dev:
	@$(if $(SERVER_PYTHON),$(WITH_SERVER)) bash scripts/setup.sh dev '$(VENV)'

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
