# `make demo` and `make test` need only Python 3.11+ with venv. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin
WARM_UP := $(BIN)/python -c 'from phasemend.station import warm_up; warm_up()'
BENCHMARKS := clean rinex live archive compile image

.PHONY: demo test lint bench results check-image

demo: .venv/with-service
	$(BIN)/phasemend demo $(ARGS)

# Numba checks no bounds unless asked, so the tests that feed the kernels hostile input run both ways.
test: .venv/with-dev
	$(WARM_UP) & plain=$$!; NUMBA_BOUNDSCHECK=1 $(WARM_UP) && wait $$plain
	$(BIN)/pytest -n auto $(ARGS)
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n auto tests/rtcm tests/engine tests/test_fuzz.py tests/test_station.py

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/with-dev .venv/with-bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m tests.benchmarks.bench_$$name; done

# Measures the repair figures again and rewrites their tables in docs/.
results: .venv/with-dev
	set -e; for name in real positions referee evaluation products; do $(BIN)/python -m tests.benchmarks.bench_$$name --write; done
	$(BIN)/python -m tests.validation.report

check-image: .venv/with-dev
	$(BIN)/pytest -s tests/deploy/check_image.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/with-service: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
