PYTHON ?= python3
EXPERIMENT ?= heat
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install train test test-slow lint docs

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@

train: install
	$(BIN)/python -m smdp.train experiment=$(EXPERIMENT)

test: install
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

test-slow: test

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python scripts/build_docs.py
