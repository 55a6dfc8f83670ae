# Each target uses the active environment if it has DOLFINx, and otherwise builds .venv.
.PHONY: demo demo-complex test test-complex test-debian fuzz lint docs figures bench

export OMP_NUM_THREADS ?= 1

# $(call within,scalar type,extras) puts that environment first on the PATH of what follows.
within = bin=$$(.ci/environment $(1) $(2)) && \
	export PATH="$$bin:$$PATH" PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" &&

# `make demo DEMO=stokes ARGS="--cells 16"` runs another one.
demo:
	@$(call within,auto,plot) mpiexec -n 2 python3 demos/demo_$(or $(DEMO),wave).py $(ARGS)

demo-complex:
	@$(call within,complex,plot) \
		mpiexec -n 2 python3 demos/demo_$(or $(DEMO),reduced_basis).py $(ARGS)

test:
	@$(call within,auto,test) python3 -m pytest $(ARGS)

test-complex:
	@$(call within,complex,test) python3 -m pytest $(ARGS)

# Needs root, mmdebstrap and buildah; see docs/installing.md.
test-debian:
	docker/debian.sh test

# Random forms against a dense SVD. `make fuzz BUILD=complex SEEDS=0:100` runs other seeds in the
# complex build, and `make fuzz SEEDS=17` prints and runs one. See tests/fuzz/__init__.py.
fuzz:
	@$(call within,$(or $(BUILD),auto),test) cd tests && python3 -m fuzz $(or $(SEEDS),0:5000) $(ARGS)

lint:
	@$(call within,auto,lint) python3 -m ruff check . && python3 -m ruff format --check . && \
		python3 -m mypy

# The site goes to build/docs. A warning or a broken internal link fails the build.
docs:
	@$(call within,auto,docs) python3 -m sphinx -W --keep-going -E -q docs build/docs && \
		echo "Open build/docs/index.html"

# `make figures ARGS="tutorial duct"` redraws only those pictures of the manual.
figures:
	@complex=$$(.ci/environment complex plot) && $(call within,auto,plot) \
		python3 docs/figures.py "$$complex/python3" $(ARGS)
	@$(call within,auto,plot) python3 docs/pictures/draw.py

# `make bench ARGS="counts online"` prints only those tables.
bench:
	@complex=$$(.ci/environment complex test) && $(call within,auto,test) \
		python3 benchmarks/run.py --complex-python "$$complex/python3" $(ARGS)
