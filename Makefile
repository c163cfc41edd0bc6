RUN := . .venv/bin/activate &&
KERNELS := $(wildcard cython/*.* cython/*/*) setup.py
# PYTEST_ARGS may choose tests of one kind only.
NONE_SELECTED = [ $$? = 5 -a -n "$(firstword $(PYTEST_ARGS))" ]

.PHONY: demo install test soak soak-surveys soak-kills lint docs setup clean

demo: .venv/installed .venv/built-native
	@echo "make: running the demo (about 20 seconds)"
	$(RUN) mpirun -n 2 python -m mak_mpi demo -o demo-output --overwrite

install: .venv/installed .venv/built-all

# Without bytecode, every rank of every job would rewrite the assertions of all the tests again.
test: export PYTHONDONTWRITEBYTECODE =
test: setup
	$(RUN) python -m pytest -q -n 2 --dist loadfile -m "not launches" $(PYTEST_ARGS) || $(NONE_SELECTED)
	$(RUN) python -m pytest -q -m launches $(PYTEST_ARGS) || $(NONE_SELECTED)

soak: setup
	$(RUN) python tests/soak.py $(SOAK_ARGS)

soak-surveys: setup
	$(RUN) python tests/soak_surveys.py $(SOAK_ARGS)

soak-kills: setup
	$(RUN) python tests/soak_kills.py $(SOAK_ARGS)

lint: .venv/installed-dev
	$(RUN) ruff check . && cython-lint $(filter %.pyx %.pxd %.pxi,$(KERNELS)) && mypy

docs: .venv/installed-docs .venv/built-native
	$(RUN) python -m sphinx -q -E -W --keep-going -b html docs build/site
	@echo "make: open build/site/index.html"

# An editable install leaves this to Python, which may be told not to write bytecode.
setup: .venv/installed-dev .venv/built-all
	@$(RUN) python -m compileall -q mak_mpi

# Each of these files marks a step that has finished, so make repeats one that was interrupted.
.venv/stack: bootstrap.sh
	@./bootstrap.sh stack && touch $@

.venv/installed: pyproject.toml mak_mpi/version.py .venv/stack
	@./bootstrap.sh package && touch $@

.venv/installed-docs: pyproject.toml mak_mpi/version.py .venv/stack
	@./bootstrap.sh package docs && touch $@ .venv/installed

.venv/installed-dev: pyproject.toml mak_mpi/version.py .venv/stack
	@./bootstrap.sh package dev,docs && touch $@ .venv/installed .venv/installed-docs

.venv/built-native: $(KERNELS) .venv/stack
	@./bootstrap.sh kernels native && touch $@

.venv/built-all: $(KERNELS) .venv/stack
	@./bootstrap.sh kernels all && touch $@ .venv/built-native

clean:
	rm -rf .venv build dist *.egg-info demo-output
	find mak_mpi -name '*.so' -delete
