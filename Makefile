PYTHON ?= python3
VENV ?= .venv
PEERS ?= .venv-peers
BIN = $(VENV)/bin

.PHONY: demo test lint benchmarks

demo: $(VENV)/.installed
	$(BIN)/slimjax demo --out demo-output

test: $(VENV)/.installed
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup $(ARGS)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.installed $(PEERS)/.installed
	@test -n "$(DATA)" || { echo "Give the benchmark folder: make benchmarks DATA=DIR"; exit 2; }
	for script in paper_method model_choice default_dag latent_models nonlinear_dag; do \
		$(BIN)/python benchmarks/$$script.py --data "$(DATA)" --peer-python $(PEERS)/bin/python \
		|| exit; \
	done

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "slimjax needs Python 3.11 or later. Name one: make PYTHON=python3.12"; exit 2; }
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[test,lint]'
	touch $@

# lingam pins a SciPy that JAX rejects, so the peers have an environment of their own.
$(PEERS)/.installed: benchmarks/peer-requirements.txt
	test -x $(PEERS)/bin/pip || $(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet --requirement $<
	touch $@
