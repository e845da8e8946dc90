# Run by paper.mk, from the root of the checkout, with OUT, TKMA and PYTHON set.

CAMERAMAN ?= sample_data/clean.png
LIGHTHOUSE ?= sample_data/rocket.png
IMAGE_ITERATIONS ?= 100000
MATRIX_ITERATIONS ?= 1000

IMAGES = cameraman lighthouse
MATRICES = rank30 rank50
METHODS = --methods tkma,picard,fast-km,halpern,adaptive-halpern,fista,inertial-tkma --t 0.5 --s 1

quote = '$(subst ','\'',$1)'
# The shell does not expand the ~ of an argument such as CAMERAMAN=~/cameraman.png everywhere.
at_home = $(if $(filter ~/%,$(firstword $1)),$(HOME)$(patsubst ~%,%,$1),$1)
image_title = $(if $(filter sample_data/%,$2),Stand-in for $1 ($2),$1 ($(lastword $(subst /, ,$2))))

cameraman_image = $(call at_home,$(CAMERAMAN))
cameraman_title = $(call image_title,Cameraman,$(CAMERAMAN)), σ = 15, μ = 10
cameraman_problem = $(call denoising,$(cameraman_image)) --add-noise 15 --mu 10
lighthouse_image = $(call at_home,$(LIGHTHOUSE))
lighthouse_title = $(call image_title,Lighthouse,$(LIGHTHOUSE)), σ = 25, μ = 17
lighthouse_problem = $(call denoising,$(lighthouse_image)) --add-noise 25 --mu 17
denoising = denoise $(call quote,$1) --lam 0.24975 $(METHODS) --alpha 50

rank30_title = Completion, r = 30
rank30_problem = $(completion) --rank 30 --radius 30
rank50_title = Completion, r = 50
rank50_problem = $(completion) --rank 50 --radius 50
completion = complete --size 100x100 --observed 0.2 --step 1.99 $(METHODS) --alpha 1000

# A race is named CASE.STOP.
denoise_stop = --tol 1e-10 --max-iter $(IMAGE_ITERATIONS)
complete_stop = --tol 1e-4 --max-iter $(MATRIX_ITERATIONS)
twenty_stop = --max-evals 20
early_stop = --max-evals 100
case = $(basename $*)
title = $($(case)_title)
race = $($(case)_problem) $($(subst .,,$(suffix $*))_stop)

# The two long races come first, so that they start at once, on a core each.
RACES = $(IMAGES:=.denoise) $(MATRICES:=.complete) $(IMAGES:=.early) $(IMAGES:=.twenty)
FIGURES = $(foreach figure,twenty time residual work theta,$(IMAGES:=.$(figure).png)) \
	$(foreach figure,time residual work,$(MATRICES:=.$(figure).png))

SOLVING := $(wildcard $(foreach depth,*.py */*.py,$(patsubst %,tkma_cli/%/$(depth),engine denoising completion commands/compare)))
DRAWING := $(wildcard tkma_cli/commands/figures/*.py)
RECORDS = $(foreach name,$(RACES),$(OUT)/$(name).jsonl $(OUT)/$(name).csv)

.PHONY: all always
.DELETE_ON_ERROR:
# Named as targets, so that Make neither removes them as intermediate nor overlooks their absence.
all: $(RECORDS) $(RACES:%=$(OUT)/%.setup) $(OUT)/results.md
	@echo "The results are in $(OUT)/results.md."

$(OUT)/results.md: $(RECORDS) $(FIGURES:%=$(OUT)/%) $(wildcard paper/*.py)
	$(PYTHON) -m paper.page $(OUT)

# A race's title, its command and its image's checksum. The file is touched only when they change.
# The page goes at once, so that an interrupted build is not taken for a finished one.
$(OUT)/%.setup: always
	@mkdir -p $(OUT)
	@printf '%s\n' $(call quote,$(title)) $(call quote,tkma compare $(race)) > $@.new
	@$(if $($(case)_image),cksum < $(call quote,$($(case)_image)) >> $@.new)
	@if cmp -s $@.new $@; then rm $@.new; else rm -f $(OUT)/results.md; mv $@.new $@; fi

compare = $(TKMA) compare $(race) --quiet --report $(OUT)/$*.jsonl --history $(OUT)/$*.csv

$(OUT)/%.jsonl $(OUT)/%.csv: $(OUT)/%.setup $(SOLVING)
	$(compare)

# The gallery needs the images, which a history does not hold, so it has a short race of its own.
$(OUT)/%.twenty.png: $(OUT)/%.twenty.setup $(SOLVING) $(DRAWING)
	$(TKMA) compare $($*_problem) $(twenty_stop) --quiet --gallery $@ \
		--title $(call quote,$($*_title): after 20 evaluations of T)

redraw = $(TKMA) residual-plot redraw $< --quiet --title $(call quote,$($*_title)) -o $@

$(IMAGES:%=$(OUT)/%.time.png): $(OUT)/%.time.png: $(OUT)/%.early.csv $(DRAWING)
	$(redraw) --x time --y psnr,objective --log-x

$(IMAGES:%=$(OUT)/%.residual.png): $(OUT)/%.residual.png: $(OUT)/%.denoise.csv $(DRAWING)
	$(redraw) --log-x

$(IMAGES:%=$(OUT)/%.work.png): $(OUT)/%.work.png: $(OUT)/%.denoise.csv $(DRAWING)
	$(redraw) --x evaluations --log-x

$(IMAGES:%=$(OUT)/%.theta.png): $(OUT)/%.theta.png: $(OUT)/%.denoise.csv $(DRAWING)
	$(redraw) --y theta-sum --log-x

$(MATRICES:%=$(OUT)/%.time.png): $(OUT)/%.time.png: $(OUT)/%.complete.csv $(DRAWING)
	$(redraw) --x time --y objective,change,residual --log-x

$(MATRICES:%=$(OUT)/%.residual.png): $(OUT)/%.residual.png: $(OUT)/%.complete.csv $(DRAWING)
	$(redraw) --log-x

$(MATRICES:%=$(OUT)/%.work.png): $(OUT)/%.work.png: $(OUT)/%.complete.csv $(DRAWING)
	$(redraw) --x evaluations --log-x
