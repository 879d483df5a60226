PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test validate lint docs gallery benchmark

demo: $(VENV)/installed
	$(BIN)/jaxsurv demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

validate: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 -m "long or hypothesis" --hypothesis-profile wide
	$(BIN)/python -m tests.reference.remake

docs: $(VENV)/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

gallery: $(VENV)/installed
	MPLBACKEND=Agg $(BIN)/python docs/gallery/draw.py

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The peers hold pandas back, so they get an environment of their own.
# coxstream is built from source because its wheel does not import everywhere.
benchmark:
	$(PYTHON) -m venv .venv-benchmark
	.venv-benchmark/bin/pip install -q --no-binary coxstream -e ".[benchmark]"
	.venv-benchmark/bin/python -m benchmarks $(ARGS)

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/installed-docs: $(VENV)/installed
	$(BIN)/pip install -q -e ".[docs]"
	touch $@

$(VENV)/installed-test: $(VENV)/installed
	$(BIN)/pip install -q -e ".[test]"
	touch $@
