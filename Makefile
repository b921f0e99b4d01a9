PYTHON ?= python3
BIN := .venv/bin
NATIVE := CMakeLists.txt $(shell find nfsense_core -name '*.cpp' -o -name '*.hpp')

.PHONY: demo test lint sanitize clean

demo: .venv/installed
	$(BIN)/nfsense demo

test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

sanitize: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" scripts/sanitize

clean:
	rm -rf .venv build nfsense-demo

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
