PYTHON ?= python3
BIN := .venv/bin
# Two BLAS threads in each of several test processes would only fight over the cores.
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
RUNS ?= false_trends trend_methods coverage subsampling sweep planted checks noise noise_maps gap_filling panel_models

.PHONY: demo test compat test-oldest docs examples dist notebooks tables validate benchmark

demo: .venv/.examples
	$(BIN)/python examples/demo.py

# The package is compiled once for the many processes that the tests start. With worksteal,
# neighbouring tests run in one process, where they share fits and dense references.
test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m compileall -q stqmle
	$(ONE_THREAD) $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

compat: .venv/.test
	$(ONE_THREAD) $(BIN)/python -m compat $(PROGRAMS)

test-oldest: .venv-oldest/.ready
	$(ONE_THREAD) .venv-oldest/bin/python -m pytest -n auto --maxprocesses 4 $(TESTS)

docs: .venv/.docs
	rm -rf build/html build/doctrees docs/api
	$(BIN)/python -m sphinx -q -W -c docs -d build/doctrees . build/html
	@echo "Open build/html/index.html"

examples: .venv/.examples
	$(BIN)/python -m scripts.examples

dist: .venv/.dist
	rm -rf dist
	$(BIN)/python -m build
	$(BIN)/twine check --strict dist/*

notebooks: .venv/.notebooks
	$(BIN)/python scripts/run_notebooks.py

tables: .venv/.base
	$(BIN)/python -m validation.paper_tables

validate: .venv/.examples
	for run in $(RUNS); do $(BIN)/python -m validation.$$run || exit; done

benchmark: .venv/.benchmark
	$(BIN)/python -m benchmarks $(SECTIONS)

.venv/.base: setup.cfg scripts/setup.sh
	PYTHON="$(PYTHON)" sh scripts/setup.sh
	touch $@

.venv-oldest/.ready: setup.cfg scripts/oldest.txt
	$(PYTHON) -m venv --clear .venv-oldest
	.venv-oldest/bin/pip install --quiet --requirement scripts/oldest.txt --editable .
	touch $@

.venv/.%: .venv/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
