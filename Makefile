PYTHON ?= python3
BIN := .venv/bin
# Two BLAS threads in each of several test processes would only fight over the cores.
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1

.PHONY: demo test

demo: .venv/.base
	$(BIN)/python examples/demo.py

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(ONE_THREAD) $(BIN)/pytest -n auto --maxprocesses 4

.venv/.base: setup.cfg scripts/setup.sh
	PYTHON="$(PYTHON)" sh scripts/setup.sh
	touch $@

.venv/.%: .venv/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
