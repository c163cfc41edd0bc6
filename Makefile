RUN := . .venv/bin/activate &&
KERNELS := $(wildcard cython/*) setup.py
# PYTEST_ARGS may choose tests of one kind only.
NONE_SELECTED = [ $$? = 5 -a -n "$(firstword $(PYTEST_ARGS))" ]

.PHONY: demo test soak lint setup clean

demo: setup
	$(RUN) mpirun -n 2 python -m mak_mpi demo -o demo-output --overwrite

test: setup
	$(RUN) python -m pytest -q -n 2 --dist loadfile -m "not launches" $(PYTEST_ARGS) || $(NONE_SELECTED)
	$(RUN) python -m pytest -q -m launches $(PYTEST_ARGS) || $(NONE_SELECTED)

soak: setup
	$(RUN) python tests/soak.py $(SOAK_ARGS)

lint: setup
	$(RUN) ruff check . && cython-lint cython/*.pyx cython/*.pxd cython/*.pxi && mypy

# An editable install leaves this to Python, which may be told not to write bytecode.
setup: .venv/built
	@$(RUN) python -m compileall -q mak_mpi

.venv/installed: bootstrap.sh pyproject.toml
	./bootstrap.sh
	touch $@ .venv/built

# Make does not notice that installing has just built the kernels, so look again.
.venv/built: $(KERNELS) | .venv/installed
	if [ ! -e $@ ] || [ -n "$$(find $(KERNELS) -newer $@)" ]; then $(RUN) python setup.py -q build_ext --inplace; fi
	touch $@

clean:
	rm -rf .venv build dist *.egg-info demo-output
	find mak_mpi -name '*.so' -delete
