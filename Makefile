# Each target first sets up what it needs: see tools/setup.sh.
SHELL := bash
IN_ENV := source .venv/environment &&
# Set-up compiles no module ahead, and the tests start many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test lint benchmark

setup:
	@tools/setup.sh plot

demo: setup
	$(IN_ENV) python3 demos/demo_paper_loop.py --out results/loop --overwrite $(ARGS)

lint:
	@tools/setup.sh test
	$(IN_ENV) python3 -m ruff check . && python3 -m ruff format --check . && python3 -m mypy

# The serial tests come first, since their two workers compile the forms side by side.
test: lint
	$(IN_ENV) python3 -m pytest -q -n 2
	$(IN_ENV) MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIEXEC_TIMEOUT=480 mpiexec -n 3 python3 -m mpi4py -m pytest -q -x -p no:cacheprovider -m parallel

benchmark:
	@tools/setup.sh benchmark
	$(IN_ENV) python3 benchmarks/run.py $(ARGS)
