PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXTRAS := ni,pi,zaber,basler,slm,dask,queueserver,test,lint

.PHONY: demo test lint

demo: $(VENV)/.installed
	$(BIN)/mbws demo --out mbws-demo

test: $(VENV)/.installed-extras
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.installed-extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV); this takes a few minutes, once."
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

$(VENV)/.installed-extras: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV), with all extras; this takes a few minutes, once."
	$(BIN)/python -m pip install -c constraints.txt -e ".[$(EXTRAS)]"
	touch $@ $(VENV)/.installed
