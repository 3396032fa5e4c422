# PyBullet ships a wheel for Python 3.11 only; other versions compile it.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
PACKAGES := core optim envs controllers bench scripts assets
FILES := $(sort $(shell find $(PACKAGES) -type f -not -path '*/__pycache__/*'))
# A strict editable install links each file by name, so a new list of files needs a new install.
STAMP := .venv/installed-$(firstword $(shell echo $(FILES) | cksum))
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --config-settings editable_mode=strict -e

.PHONY: install dev demo test lint wheel lowest compilers acceptance results

install: $(STAMP)
dev: $(STAMP)-dev

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(STAMP): pyproject.toml | $(BIN)/python
	$(INSTALL) .
	@rm -f .venv/installed-* && touch $@

$(STAMP)-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[dev]'
	@rm -f .venv/installed-* && touch $(STAMP) $@

demo: install
	$(BIN)/flockopt run --scenario lab --plot out/lab.png --video out/lab.gif --save out/lab.npz
	$(BIN)/flockopt run --scenario maze --plot out/maze.png --video out/maze.gif --save out/maze.npz

test: dev
	$(BIN)/pytest -n auto --maxprocesses 4

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: dev
	bash .ci/check-wheel

lowest: dev
	bash .ci/check-lowest

compilers: dev
	$(BIN)/python tests/compare_compilers.py

acceptance: dev
	$(BIN)/pytest -n auto tests/acceptance -o python_files='sweep_*.py' -rP

results: install
	$(BIN)/python docs/make_results.py
	$(BIN)/python docs/make_pictures.py
