PYTHON ?= python3
VENV ?= .venv
H100_PYTHON ?= $(shell for p in $(PYTHON) python3.14 python3.13 python3.12; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$p && exit; done; \
	echo 'echo "Pass H100_PYTHON=, a Python of 3.12 or newer." && false')
H100_VENV ?= .venv-h100
BIN := $(VENV)/bin
NEWEST := tests/models/cox/test_against_r.py tests/models/continuous/test_custom.py \
	tests/traceable/test_fits.py tests/engine/runtime tests/data/formula tests/saved/test_release_files.py

.PHONY: demo test test-long test-r test-newest validate validate-h100 lint docs gallery benchmark

demo: $(VENV)/installed
	$(BIN)/jaxsurv demo

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

test-long: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -n 2 -m "long and not simulation"

# Needs Rscript, with the packages that the scripts in tests/reference name.
test-r: $(VENV)/installed-test
	$(BIN)/python -m tests.reference.remake $(ARGS)

# What leans most on JAX, NumPy and pandas, with the newest JAX that this Python can have.
test-newest: $(VENV)/installed
	$(BIN)/pip install -q --upgrade jax -e ".[files]" hypothesis polars pytest pytest-xdist
	$(BIN)/pip check
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(NEWEST)

validate: $(VENV)/installed-test validate-h100
	$(BIN)/python -m pytest -q -n 2 -m "simulation or hypothesis" --hypothesis-profile wide

# Compiles every kernel for an H100, without one. That needs Linux, and Python 3.12 or newer.
validate-h100:
	$(H100_PYTHON) -m venv $(H100_VENV)
	$(H100_VENV)/bin/pip install -q -e ".[h100]"
	JAX_PLATFORMS=cpu $(H100_VENV)/bin/python -m pytest -q -m h100 tests/engine/test_card.py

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
