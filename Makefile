PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DATA ?= data
BENCH_FLAGS ?=
TEST_FLAGS ?= --numprocesses 2 --dist worksteal
# Old releases have no wheels for later Pythons.
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= $(or $(shell .ci/newest-python),$(PYTHON))
# Which tests test-floors and test-newest run, as an expression of pytest's marks.
SELECT ?=
FLOORS_VENV ?= .venv-floors
NEWEST_VENV ?= .venv-newest

# The tests already fill both cores, and idle BLAS threads spin.
test test-quick test-floors test-newest: export OPENBLAS_NUM_THREADS = 1
# Without cached bytecode, every process that a test starts compiles dacv afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-floors test-newest lint bench chaos clean

demo: $(VENV)/.dashboard
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest $(TEST_FLAGS)

test-quick: $(VENV)/.test
	$(BIN)/python -m pytest $(TEST_FLAGS) -m "not slow"

# Both start from an empty environment, so that nothing installed earlier decides a version.
test-floors:
	$(OLDEST_PYTHON) -m venv --clear --upgrade-deps $(FLOORS_VENV)
	$(FLOORS_VENV)/bin/python -m tests.floors > $(FLOORS_VENV)/floors.txt
	$(FLOORS_VENV)/bin/python -m pip install --quiet --constraint $(FLOORS_VENV)/floors.txt --editable ".[test]"
	$(FLOORS_VENV)/bin/python -m pytest $(TEST_FLAGS) -m "$(SELECT)"

test-newest:
	"$(NEWEST_PYTHON)" -m venv --clear --upgrade-deps $(NEWEST_VENV)
	$(NEWEST_VENV)/bin/python -m pip install --quiet --editable ".[test]"
	$(NEWEST_VENV)/bin/python -m pytest $(TEST_FLAGS) -m "$(SELECT)"

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.all
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --group bench
	$(BIN)/python -m benchmarks.speed $(DATA) $(BENCH_FLAGS)
	$(if $(BENCH_FLAGS),,$(BIN)/python -m benchmarks.terms $(DATA))
	$(if $(BENCH_FLAGS),,$(BIN)/python -m benchmarks.lasso.speed $(DATA))
	$(if $(BENCH_FLAGS),,$(BIN)/python -m benchmarks.handover $(DATA))

chaos: $(VENV)/.all
	$(BIN)/python -m benchmarks.chaos

clean:
	rm -rf $(VENV) $(FLOORS_VENV) $(NEWEST_VENV) build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml that has been installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
