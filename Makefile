PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint notebooks clean

run: .venv/.run
	@$(BIN)/jaxmoo

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --exclude '*.md' .
	$(BIN)/mypy

# Runs the notebooks and stores their pictures in them.
notebooks: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python tests/test_notebooks.py

clean:
	rm -rf .venv

# Debian and Ubuntu ship a Python without ensurepip; there the system's pip fills the environment.
.venv/.pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxmoo needs Python 3.11 or later: make PYTHON=python3.11")'
	@$(PYTHON) -m venv .venv || { $(PYTHON) -m venv --without-pip .venv && $(PYTHON) -m pip --python $(BIN)/python install -q pip; }
	@touch $@

.venv/.run: pyproject.toml .venv/.pip
	@echo "Installing into .venv ..."
	@$(BIN)/python -m pip install -q -e .
	@touch $@

.venv/.dev: pyproject.toml .venv/.pip
	@echo "Installing into .venv ..."
	@$(BIN)/python -m pip install -q -e '.[dev]'
	@touch $@ .venv/.run
