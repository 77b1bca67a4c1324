PYTHON ?= python3
BIN := .venv/bin
# Two BLAS threads in each of several test processes would only fight over the cores.
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

.PHONY: demo test notebooks tables validate benchmark

demo: .venv/.base
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(ONE_THREAD) $(BIN)/pytest -n auto --maxprocesses 4

notebooks: .venv/.notebooks
	$(BIN)/python scripts/run_notebooks.py

tables: .venv/.base
	$(BIN)/python -m validation.paper_tables

validate: .venv/.base
	for run in coverage subsampling noise gap_filling; do $(BIN)/python -m validation.$$run || exit; done

benchmark: .venv/.benchmark
	$(BIN)/python -m benchmarks $(SECTIONS)

.venv/.base: setup.cfg scripts/setup.sh
	PYTHON="$(PYTHON)" sh scripts/setup.sh
	touch $@

.venv/.%: .venv/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
