# make paper            every experiment of the method's paper, in build/paper, and then docs/paper.md
# make paper-annulus    one experiment; paper-names lists them
# make paper FULL=1     with no recipe shortened, in build/paper-full; it takes far longer
#
# NAME-recipe.zarr is built with settings/NAME.toml, and NAME-default.zarr with no settings at all. Each
# experiment's module then measures its stores, and writes its section of the page and its picture.

PAPER := build/paper$(if $(FULL),-full)
paper-names := penalty interval semicircle manufactured vector-laplace plate annulus p-laplace cubes ten-cube
paper-settings := pipelines/paper/settings
paper-dimensions := 1 2 3 4 5 6 7 8 9
paper-stores = $(foreach name,$(1),$(PAPER)/$(name).zarr/zarr.json)
paper-both = $(call paper-stores,$(foreach name,$(1),$(name)-recipe $(name)-default))

.PHONY: paper $(paper-names:%=paper-%)
paper: docs/paper.md
$(paper-names:%=paper-%): paper-%: $(PAPER)/%.json

# The problem, which the recipe and the default share; and then what only the recipe has.

paper-square := pipelines/domains/square.geo --modes 1
paper-sines := --method sequential --envelope "sin(pi*x)*sin(pi*y)"

paper-problem.interval := pipelines/domains/interval.geo --modes 18
paper-recipe.interval := --method sequential --envelope "sin(pi*x)"

paper-problem.semicircle := pipelines/domains/semicircle.geo --modes 15
paper-recipe.semicircle := --method sequential --envelope "y*(1-x^2-y^2)"

paper-problem.vector_laplace := $(paper-square) --operator vector-laplace
paper-recipe.vector_laplace := $(paper-sines)

paper-problem.two_materials := $(paper-problem.vector_laplace) --param a=0:1 \
	--coefficient "1 + (1 + tanh(50*(x - a)))/2"
paper-recipe.two_materials := $(paper-sines)

paper-problem.plate := $(paper-square) --operator elasticity --poisson 0.25 --param a=0:1 \
	--young "1 + 2*(1 + tanh(50*(x - a)))"
paper-recipe.plate := $(paper-sines)

paper-problem.annulus := pipelines/domains/annulus.geo --modes 9 --param a=0.25,0.5
paper-recipe.annulus := --method sequential --envelope "(1-x^2-y^2)*(a^2-x^2-y^2)"

paper-problem.p5_mlp := $(paper-square) --p 5
paper-recipe.p5_mlp := $(paper-sines)
paper-problem.p5_sine_series := $(paper-problem.p5_mlp)
paper-recipe.p5_sine_series := --method sequential

define paper-cube
paper-problem.cube-$(1) := --box $(1) --modes $(2)
paper-recipe.cube-$(1) := --method monte-carlo \
	--envelope "$(subst $() ,*,$(foreach i,$(wordlist 1,$(1),$(paper-dimensions) 10),x$(i)*(1-x$(i)^4)))"
endef
$(foreach d,$(paper-dimensions),$(eval $(call paper-cube,$(d),1)))
$(eval $(call paper-cube,10,2))

# Of a key that both files have, the short one's value is kept.
.PRECIOUS: $(PAPER)/%.toml
paper-merge = mkdir -p $(@D) && awk '/^[a-z_]+ =/ && !seen[$$1]++' $^ > $@
ifndef FULL
$(PAPER)/%.toml: $(paper-settings)/short/%.toml $(paper-settings)/%.toml
	@$(paper-merge)
endif
$(PAPER)/%.toml: $(paper-settings)/%.toml
	@$(paper-merge)

$(PAPER)/%-recipe.zarr/zarr.json: $(PAPER)/%.toml | $(READY)
	$(BIN)/basisgen build $(paper-problem.$*) $(paper-recipe.$*) --settings $< -o $(@D) --force

$(PAPER)/%-default.zarr/zarr.json: | $(READY)
	mkdir -p $(PAPER)
	$(BIN)/basisgen build $(paper-problem.$*) -o $(@D) --force

$(PAPER)/penalty.npy: pipelines/paper/orthogonality.py | $(READY)
	mkdir -p $(PAPER)
	$(BIN)/python -m pipelines.paper.orthogonality $@

$(PAPER)/penalty.json: $(PAPER)/penalty.npy $(call paper-stores,interval-default)
$(PAPER)/interval.json: $(call paper-both,interval)
$(PAPER)/semicircle.json $(PAPER)/manufactured.json: $(call paper-both,semicircle)
$(PAPER)/vector-laplace.json: $(call paper-both,vector_laplace two_materials)
$(PAPER)/plate.json: $(call paper-both,plate)
$(PAPER)/annulus.json: $(call paper-both,annulus)
$(PAPER)/p-laplace.json: $(call paper-both,p5_mlp) $(call paper-stores,p5_sine_series-recipe)
$(PAPER)/cubes.json: $(call paper-both,$(paper-dimensions:%=cube-%))
$(PAPER)/ten-cube.json: $(call paper-both,cube-10)

$(paper-names:%=$(PAPER)/%.json): $(PAPER)/%.json: $(wildcard pipelines/paper/*.py pipelines/paper/*/*.py) | $(READY)
	$(BIN)/python -m pipelines.paper $* $(PAPER)

# The page is in git, where its date says nothing about which runs it came from.
.PHONY: docs/paper.md
docs/paper.md: $(paper-names:%=$(PAPER)/%.json)
	$(BIN)/python -m pipelines.paper.page $@ $^
