PYTHON ?= python3
CORES ?= all
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: setup run test lint docs bench

setup: .venv/.installed

# Every job is a new process, so byte code and the kernels are compiled here, once and in parallel.
.venv/.installed: pyproject.toml envs/constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --no-compile -c envs/constraints.txt -e '.[test,docs]'
	-.venv/bin/python -m compileall -qq -j0 -x '/tests/' .venv/lib workflow
	printf 'import modemix.%s\n' observe.timestream.observer 'sky.arcs, modemix.sky.recursion, modemix.estimate.pair_sums' \
		sky.correlate observe.coadd_kernel transfer.interpolation.binned \
		| xargs -d '\n' -n1 -P2 .venv/bin/python -c
	touch $@

run: setup
	.venv/bin/snakemake --cores $(CORES) --quiet rules reason

test: setup
	.venv/bin/pytest -n auto --maxprocesses 4 --dist loadgroup $(PYTEST_OPTIONS)

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache --no-logo

# Every page is read anew, since the references come from the code. A warning fails the build.
docs: setup
	.venv/bin/sphinx-build --quiet --fresh-env --fail-on-warning docs site

bench: setup
	.venv/bin/python benchmarks/reobserve.py
	.venv/bin/python benchmarks/filters.py
	.venv/bin/python benchmarks/sotodlib_chain.py
	.venv/bin/python benchmarks/transforms.py
	.venv/bin/python benchmarks/master.py
	.venv/bin/python benchmarks/car.py
	.venv/bin/python benchmarks/scaling.py
	.venv/bin/python benchmarks/sampling.py
	.venv/bin/python benchmarks/planning.py
	.venv/bin/python benchmarks/accuracy.py
	.venv/bin/python benchmarks/precision.py
	.venv/bin/python benchmarks/covariance.py
	.venv/bin/python benchmarks/goodness.py
	.venv/bin/python benchmarks/null_tests.py
	.venv/bin/python benchmarks/with_planck.py
	.venv/bin/python benchmarks/aliasing.py
	.venv/bin/python benchmarks/reference.py
	.venv/bin/python benchmarks/thinning.py
	.venv/bin/python benchmarks/common_mode.py
	.venv/bin/python benchmarks/many_bands.py
	.venv/bin/python benchmarks/real_size.py
	.venv/bin/python benchmarks/shipped.py
	.venv/bin/python benchmarks/laptop.py
