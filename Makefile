# Every target makes the environment that it needs. PYTHON must be 3.15 or later.
PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c $(CONSTRAINTS)
# One process more than the cores, since many tests wait on a socket, a daemon or a broker.
PYTEST := $(BIN)/pytest --numprocesses $$(($$(nproc) + 1)) --maxprocesses 8 --dist worksteal

.PHONY: demo install check test compiled lint docs bench tools clean

demo: $(VENV)/.core
	@$(BIN)/streamvol demo $(ARGS)

install: $(VENV)/.core
	$(BIN)/streamvol compile

# The tests that need no server, browser or system package.
check: lint compiled
	$(PYTEST) -m 'not server and not browser' $(ARGS)

test: tools lint compiled
	$(PYTEST) $(ARGS)

# Compiled here once, or each test process would do it for itself.
compiled: $(VENV)/.dev
	$(BIN)/python -m compileall -q streamvol
	$(BIN)/streamvol compile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The generated pages, and then the site. The tests check both, so a broken link fails them too.
docs: compiled
	$(BIN)/python -m docs.tools.reference
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/tools . site

bench: tools $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

tools:
	@sh tests/install-tools.sh

clean:
	rm -rf $(VENV) dist site

$(VENV)/.made:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 15))' || \
		{ echo "streamvol needs Python 3.15 or later: try make PYTHON=python3.15"; exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.core: $(VENV)/.made pyproject.toml $(CONSTRAINTS)
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.made pyproject.toml $(CONSTRAINTS)
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.core

$(VENV)/.bench: $(VENV)/.dev
	$(INSTALL) --editable '.[bench]'
	@touch $@
