# The paper's experiments. docs/how-it-works/paper.md describes them; experiments.mk holds the rules.

TKMA ?= tkma
PYTHON ?= python3
READY ?=

# Each race uses one core, so two run at a time, unless the caller's own -j says otherwise.
EXPERIMENTS = --no-print-directory $(if $(filter -j%,$(MAKEFLAGS)),,-j2) -f paper/experiments.mk \
	TKMA='$(TKMA)' PYTHON='$(PYTHON)'

.PHONY: paper paper-quick paper-docs

paper: | $(READY)
	@$(MAKE) $(EXPERIMENTS) OUT=build/paper

paper-quick: | $(READY)
	@$(MAKE) $(EXPERIMENTS) OUT=build/paper-quick IMAGE_ITERATIONS=300 MATRIX_ITERATIONS=100

paper-docs: | $(READY)
	$(PYTHON) -m paper.publish build/paper
