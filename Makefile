BIN := .venv/bin
READY := .venv/ready
QUICK := domain data flow darcy stokes goals tabulated

# One thread a process: the ranks and the test workers already fill the cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo quick test lint venv docs reproduce bench

demo: $(READY)
	$(BIN)/python demos/forchheimer_fractures.py
	@echo "The picture is results/forchheimer_fractures.png; ParaView opens the .pvd beside it."

quick: $(READY)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(QUICK:%=tests/test_%.py)

test: $(READY)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal --ignore tests/test_mpi.py
	$(BIN)/python -m pytest tests/test_mpi.py

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/python scripts/check-layers.py
	$(BIN)/mypy

venv: $(READY)

docs: .venv/ready-docs
	$(BIN)/mkdocs build --strict

reproduce: $(READY)
	$(BIN)/python tests/reproduce.py

bench: .venv/ready-bench
	$(BIN)/python benchmarks/race/run.py
	$(BIN)/python benchmarks/compare.py

$(BIN)/python:
	python=$$(sh scripts/find-python) && "$$python" -m venv --clear .venv

$(READY): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[fenicsx,dev]"
	touch $@

.venv/ready-%: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
