PYTHON ?= python3
BIN := .venv/bin
INSTALL := pip install --quiet --constraint constraints.txt
BENCHMARKS ?= aggregate solver scale exchanges network sums sketch transport shards poll all_reduce \
	report stragglers byzfl_attacks
OLDEST_TESTS ?= tests/flower tests/cli tests/released
NEWEST_TESTS ?= tests/flower

.PHONY: demo docs test quick test-long test-oldest test-newest lint bench

demo: .venv/.experiments
	$(BIN)/fl-geomedian demo --out out/demo

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs out/docs

test: .venv/.dev
	$(BIN)/python -m compileall -q fl_geomedian
	# A third worker uses the time in which the others wait. Ray must not yield, nor idle threads spin.
	RAY_worker_niceness=0 OMP_WAIT_POLICY=PASSIVE OPENBLAS_THREAD_TIMEOUT=4 \
		$(BIN)/pytest --numprocesses 3 --dist loadgroup -m 'not long'

quick: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 -m 'not slow and not runtime and not long'

test-long: .venv/.dev
	RAY_worker_niceness=0 OMP_WAIT_POLICY=PASSIVE $(BIN)/pytest -m long

test-oldest: .venv-oldest/.ready
	.venv-oldest/bin/pytest --numprocesses 2 -m 'not runtime' $(OLDEST_TESTS)

test-newest: .venv-newest/.ready
	.venv-newest/bin/$(INSTALL) --upgrade 'flwr-nightly[simulation]'
	RAY_worker_niceness=0 OMP_WAIT_POLICY=PASSIVE \
		.venv-newest/bin/pytest --numprocesses 2 --dist loadgroup $(NEWEST_TESTS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev .venv/rivals
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

.venv/rivals: benchmarks/rivals.txt | $(BIN)/python
	rm -rf $@
	$(BIN)/$(INSTALL) --no-deps --target $@ --requirement $<

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.experiments: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/$(INSTALL) --editable '.[experiments]'
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/$(INSTALL) --editable '.[experiments,datasets,dev,docs]'
	touch $@ .venv/.experiments

# Each lower bound in pyproject.toml as an exact version, unless constraints.txt pins the package.
.venv-oldest/.ready: pyproject.toml constraints.txt tests/oldest.py
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/python tests/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/$(INSTALL) --constraint .venv-oldest/constraints.txt \
		--editable '.[experiments,datasets,tensorboard]' hypothesis pytest pytest-xdist
	touch $@

# flwr-nightly installs the same files as flwr, so the release is removed to make way for it.
.venv-newest/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/$(INSTALL) --editable '.[experiments,tensorboard]' \
		hypothesis pytest pytest-xdist
	.venv-newest/bin/pip uninstall --quiet --yes flwr
	touch $@
