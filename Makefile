PYTHON ?= python3
BIN := .venv/bin
INSTALL := pip install --quiet --constraint constraints.txt

.PHONY: demo test lint

demo: .venv/.experiments
	$(BIN)/fl-geomedian demo --out out/demo

test: .venv/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.experiments: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/$(INSTALL) --editable '.[experiments]'
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/$(INSTALL) --editable '.[experiments,dev]'
	touch $@ .venv/.experiments
