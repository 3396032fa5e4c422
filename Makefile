# The first of these that runs and is new enough. A name on PATH may be a shim of pyenv's that does not run.
PYTHONS := python3.11 python3.12 python3.13 python3 python
NEW_ENOUGH := import sys; assert sys.version_info >= (3, 11); print(sys.executable)
PYTHON ?= $(shell for name in $(PYTHONS); do $$name -c '$(NEW_ENOUGH)' 2> /dev/null && break; done)
BIN := .venv/bin
PACKAGES := core optim envs controllers bench live scripts assets
FILES := $(sort $(shell find $(PACKAGES) -type f -not -path '*/__pycache__/*'))
# A strict editable install links each file by name, so a new list of files needs a new install.
STAMP := .venv/installed-$(firstword $(shell echo $(FILES) | cksum))
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --config-settings editable_mode=strict -e
# pip compiles no bytecode for an editable install. Where Python may not write any, each process then starts 0.9 s later.
BYTECODE := $(BIN)/python -m compileall -q build/__editable__*
# BenchMARL needs an older TorchRL than `mappo` does, so one test runs with this folder first on its path.
BENCHMARL := $(BIN)/pip install --quiet --disable-pip-version-check --no-deps --upgrade --target .venv/benchmarl 'benchmarl==1.5.2' 'torchrl==0.11.1' 'tensordict==0.11.0' tqdm
# Each process takes whole stretches of files, so that they do not compile, import and set up the same things.
PYTEST := pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: install dev demo quick test left-out lint docs coverage compilers dist wheel lowest platforms acceptance results

install: $(STAMP)
dev: $(STAMP)-dev

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "flockopt needs Python 3.11 or newer; name yours with make PYTHON=..."; exit 1; }
	"$(PYTHON)" -m venv .venv

$(STAMP): pyproject.toml | $(BIN)/python
	$(INSTALL) .
	$(BYTECODE)
	@rm -f .venv/installed-* && touch $@

$(STAMP)-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[dev]'
	$(BENCHMARL)
	$(BYTECODE)
	@rm -f .venv/installed-* && touch $(STAMP) $@

demo: install
	$(BIN)/flockopt run --scenario outnumbered --controller finite-time --plot out/outnumbered.png --video out/outnumbered.gif --save out/outnumbered.npz
	$(BIN)/flockopt run --scenario lab --plot out/lab.png --video out/lab.gif --save out/lab.npz
	$(BIN)/flockopt run --scenario squeeze --controller barrier --no-safety --plot out/squeeze.png --video out/squeeze.gif

quick: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/$(PYTEST) --quiet @tests/quick.txt

test: dev
	$(BIN)/$(PYTEST)

left-out: dev
	$(BIN)/$(PYTEST) --quiet --left-out

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: dev
	$(BIN)/mkdocs build --strict

# Coverage cannot see into machine code, so some flights and tests run again in the interpreter.
coverage: dev
	$(BIN)/coverage erase
	$(BIN)/coverage run -m $(PYTEST) --quiet
	$(BIN)/coverage run tests/compare_compilers.py --all python
	NUMBA_DISABLE_JIT=1 $(BIN)/coverage run -m $(PYTEST) --quiet @tests/interpreted.txt
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage html --quiet --fail-under 0
	$(BIN)/coverage report

compilers: dev
	$(BIN)/python tests/compare_compilers.py
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -P tests/spoil_observations.py > /dev/null

dist: dev
	rm -rf dist
	$(BIN)/python -m build > build/dist.log 2>&1 || { cat build/dist.log; exit 1; }

wheel: dist
	bash .ci/check-wheel

lowest: dist
	bash .ci/check-lowest

platforms: dev
	$(BIN)/python .ci/requirements.py platforms

acceptance: left-out
	$(BIN)/pytest -n auto tests/acceptance -o python_files='sweep_*.py' -rP

results: install
	$(BIN)/python docs/make_results.py
	$(BIN)/python docs/make_pictures.py
