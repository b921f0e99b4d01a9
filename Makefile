PYTHON ?= python3
BIN := .venv/bin
PARSERS ?= wire header config calibration maps skope
FUZZ_SECONDS ?= 180
TESTS ?= tests
NATIVE := CMakeLists.txt $(shell find nfsense_core -name '*.cpp' -o -name '*.hpp')

.PHONY: demo test lint sanitize fuzz lowest clean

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

# Each parser under atheris. An input that fails is left in build/fuzz, and belongs in a test.
fuzz: .venv/installed-dev
	$(BIN)/python -m pip install --quiet atheris
	for parser in $(PARSERS); do \
		OPENBLAS_NUM_THREADS=1 $(BIN)/python -m scripts.fuzz $$parser -max_total_time=$(FUZZ_SECONDS) || exit 1; \
	done

# The tests, with every dependency at the lowest version that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) scripts/lowest.py > build/lowest/versions.txt
	build/lowest/bin/pip install --quiet --config-settings build-dir=build/lowest/cmake \
		--constraint build/lowest/versions.txt --editable '.[dev]'
	OPENBLAS_NUM_THREADS=1 build/lowest/bin/pytest $(TESTS)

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
