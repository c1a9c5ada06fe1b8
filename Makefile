PYTHON ?= python3
# The newest Python that `make versions` tries.
NEWEST_PYTHON ?= python3.13
VENV ?= .venv
BIN := $(VENV)/bin
EXTRAS := ni,pi,zaber,basler,slm,formats,dask,queueserver,test,lint

.PHONY: demo test lint versions

demo: $(VENV)/.installed
	$(BIN)/mbws demo --out mbws-demo

# The tests start Python some hundred times, so it must keep its bytecode. And glibc must keep the
# memory of freed frames, which is slow to get back.
test: export PYTHONDONTWRITEBYTECODE =
test: export MALLOC_TRIM_THRESHOLD_ = 268435456
test: export MALLOC_MMAP_THRESHOLD_ = 33554432
test: $(VENV)/.installed-extras
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.installed-extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

versions:
	.ci/plain-install $(PYTHON) --resolution lowest-direct
	.ci/plain-install $(NEWEST_PYTHON) --resolution highest

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	.ci/install $(BIN)/python -c constraints.txt -e .
	touch $@

$(VENV)/.installed-extras: pyproject.toml constraints.txt | $(BIN)/python
	.ci/install $(BIN)/python -c constraints.txt -e ".[$(EXTRAS)]"
	touch $@ $(VENV)/.installed
