# Each target first sets up what it needs: see tools/setup.sh.
SHELL := bash
IN_ENV := source .venv/environment &&

.PHONY: setup demo test lint benchmark

setup:
	@tools/setup.sh plot

demo: setup
	$(IN_ENV) python3 demos/demo_paper_loop.py --out results/loop --overwrite $(ARGS)

lint:
	@tools/setup.sh test
	$(IN_ENV) python3 -m ruff check . && python3 -m ruff format --check . && python3 -m mypy

test: lint
	$(IN_ENV) MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIEXEC_TIMEOUT=480 mpiexec -n 3 python3 -m mpi4py -m pytest -q -x -p no:cacheprovider -m parallel
	$(IN_ENV) python3 -m pytest -q -n 2

benchmark:
	@tools/setup.sh benchmark
	$(IN_ENV) python3 benchmarks/run.py $(ARGS)
