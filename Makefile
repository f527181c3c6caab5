# `make demo` and `make test` need only Python 3.11+ with venv. Everything is installed into .venv.
PYTHON ?= python3
PYTHON_3_13 ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.13*/bin/python) python3.13)
LOCK := deploy/image/requirements.txt
BIN := .venv/bin
WARM_UP := $(BIN)/python -c 'from phasemend.station import warm_up; warm_up()'
KERNEL_TESTS := tests/rtcm tests/engine tests/test_fuzz.py tests/test_station.py
BENCHMARKS := clean rinex live archive compile continuity image

.PHONY: demo test test-whole lint bench results coverage check-image test-3.13 test-3.13-if-present lock simulate test-brokers

demo: .venv/with-service
	$(BIN)/phasemend demo $(ARGS)

# Numba checks no bounds unless asked, so the tests that feed the kernels hostile input run with that on.
test: .venv/with-dev
	$(BIN)/python -m compileall -q service
	$(WARM_UP) & plain=$$!; NUMBA_BOUNDSCHECK=1 $(WARM_UP) && wait $$plain
	$(BIN)/pytest -n auto -m 'not whole_pass' $(KERNEL_TESTS:%=--ignore=%) $(ARGS)
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n logical -m 'not whole_pass' $(KERNEL_TESTS)

# What `make test` leaves out: the long passes, and the kernels' tests without bounds checks.
test-whole: .venv/with-dev
	$(BIN)/pytest -n logical -m whole_pass $(ARGS)
	$(BIN)/pytest -n logical -m 'not whole_pass' $(KERNEL_TESTS)

# The service under random troubles, on a virtual clock. CI plays the first 240 of these sequences.
SEQUENCES ?= 100000
simulate: .venv/with-dev
	$(BIN)/python -m tests.simulation.sequences $(SEQUENCES)

# Needs Debian's rabbitmq-server, and npm.
test-brokers: .venv/with-dev
	npm install --silent --no-package-lock --prefix build/aedes aedes@1
	BROKERS='rabbitmq aedes' $(BIN)/pytest tests/live/test_brokers.py

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/with-dev .venv/with-bench
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m tests.benchmarks.bench_$$name; done

# Measures the repair figures again and rewrites their tables in docs/.
results: test-whole
	set -e; for name in real referee evaluation products step_products; do $(BIN)/python -m tests.benchmarks.bench_$$name --write; done
	$(BIN)/python -m tests.validation.report --write
	$(BIN)/python -m tests.engine.test_constants --write

# Without the JIT, which is a thousand times slower, coverage can see into the engine's kernels.
coverage: .venv/with-dev
	NUMBA_DISABLE_JIT=1 $(BIN)/coverage run --source=phasemend.engine -m pytest tests/engine/test_every_branch.py
	$(BIN)/coverage report --show-missing

# The image's Python, with the image's releases of the dependencies.
test-3.13: .venv-3.13/with-dev
	.venv-3.13/bin/python -c 'from phasemend.station import warm_up; warm_up()'
	.venv-3.13/bin/pytest -n auto $(ARGS)

# For CI: what depends most on Python's release, which is asyncio and the commands.
TESTS_3_13 := $(patsubst %,tests/live/test_%.py,connection proxy supervisor push caster publisher) tests/cli/test_clean.py
test-3.13-if-present:
	if $(PYTHON_3_13) -c pass 2>/dev/null; then $(MAKE) test-3.13 ARGS='$(TESTS_3_13)'; \
	else echo 'Python 3.13 was not found, so it was NOT TESTED; set PYTHON_3_13.'; fi

# Pins the newest releases that pyproject.toml allows.
lock:
	$(PYTHON_3_13) -m venv --clear .venv-3.13
	.venv-3.13/bin/pip install --quiet .
	{ echo '# What the image installs. Written by `make lock`.'; .venv-3.13/bin/pip list --format freeze --exclude phasemend --exclude pip; } > $(LOCK)

.venv-3.13/with-dev: pyproject.toml $(LOCK)
	$(PYTHON_3_13) -m venv .venv-3.13
	.venv-3.13/bin/pip install --quiet --constraint $(LOCK) --editable '.[dev]'
	touch $@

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
