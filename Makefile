PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt

.PHONY: demo test lint bench ship

demo: $(VENV)/.demo
	$(BIN)/unips demo --overwrite

test: $(VENV)/.dev $(VENV)/onnxruntime-gpu
	$(BIN)/pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python benchmarks/latency.py
	$(BIN)/python benchmarks/serving.py

# Rebuild the shipped bundle: from its own weights, or with `make ship MODEL=CHECKPOINT STEPS=N`.
ship: $(VENV)/.dev
	$(BIN)/python export/build_engines.py --model $(or $(MODEL),nano) $(if $(STEPS),--steps $(STEPS)) --target cpu --out runtime/unips/nano

# For one test, and kept apart because it would overwrite onnxruntime.
$(VENV)/onnxruntime-gpu: | $(BIN)/pip
	$(INSTALL) --no-deps --target $@ onnxruntime-gpu

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable ".[$*]"
	touch $@
