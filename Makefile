PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: run test lint notebooks clean

run: $(VENV)/.run
	@$(BIN)/jaxmoo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -rfEs -n 2 --dist loadfile $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --exclude '*.md' .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Runs the notebooks and stores their pictures in them.
notebooks: $(VENV)/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python tests/test_notebooks.py

clean:
	rm -rf .venv .venv-newest .venv-floors

# Debian and Ubuntu ship a Python without ensurepip; there the system's pip fills the environment.
$(VENV)/.pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxmoo needs Python 3.11 or later: make PYTHON=python3.11")'
	@$(PYTHON) -m venv $(VENV) || { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install -q pip; }
	@touch $@

$(VENV)/.run: pyproject.toml $(VENV)/.pip
	@echo "Installing into $(VENV) ..."
	@$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.dev: pyproject.toml $(VENV)/.pip
	@echo "Installing into $(VENV) ..."
	@$(BIN)/python -m pip install -q $(PIP_OPTIONS) -e '.[dev]'
	@touch $@ $(VENV)/.run
