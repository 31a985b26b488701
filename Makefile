PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Each core has a worker already, so threads inside the linear algebra would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto

.PHONY: demo test test-slow compare lint docs bench replicate freeze-r with-r test-lowest test-install

demo: $(VENV)/installed-demo
	$(BIN)/python docs/examples/nsw.py

test: $(VENV)/installed-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-test
	$(PYTEST) -m slow

COMMIT ?= HEAD
compare: $(VENV)/installed-test
	$(BIN)/python -m tests.compare_commits $(COMMIT) $(if $(PROGRAMS),--programs $(PROGRAMS)) \
	  $(if $(SEED),--seed $(SEED)) $(OPTIONS)

lint: $(VENV)/installed-test $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From nothing, since Sphinx warns only about the pages that it rebuilds.
docs: $(VENV)/installed-docs
	rm -rf build/docs docs/generated
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/docs/.doctrees docs build/docs
	@echo "Open build/docs/index.html"

bench: $(VENV)/installed-demo $(VENV)/installed-bench
	$(BIN)/python -m tests.benchmarks

RUNS ?= 2000
replicate: $(VENV)/installed-plot $(VENV)/installed-demo
	$(BIN)/python -m docs.replication --runs $(RUNS) $(if $(STUDIES),--studies $(STUDIES)) \
	  $(if $(ACIC),--acic "$(ACIC)")

freeze-r: $(VENV)/installed-demo with-r
	$(BIN)/python -m r_validation

# The newest rpy2 needs R 4.5. Its three distributions share files with 3.5.17, so none may be left.
with-r: $(BIN)/python
	$(BIN)/python -c "import rpy2.robjects as r; r.r('1')" 2>/dev/null || { \
	  wanted=$$("$${R_HOME:+$$R_HOME/bin/}Rscript" -e 'cat(if (getRversion() < "4.5") "rpy2==3.5.17" else "rpy2")') && \
	  $(BIN)/pip uninstall --quiet --yes rpy2 rpy2-rinterface rpy2-robjects && \
	  $(BIN)/pip install --quiet "$$wanted"; }

test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	grep -v '^r = ' pyproject.toml | sed -nE 's/.*"([a-z][a-z0-9_-]*)(\[[a-z]+\])?>=([0-9.]+)".*/\1==\3/p' > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/pip install --quiet --constraint $(VENV)-lowest/pins.txt --editable ".[test]"
	$(VENV)-lowest/bin/python -m pytest --numprocesses auto -m "not slow"

test-install:
	PYTHON=$(PYTHON) bash .ci/check-install

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
