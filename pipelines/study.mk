# make study GEO=part.geo MODES=50
#
# A basis, its pictures, manufactured samples and report.md, in build/study/NAME. Each stage runs again only
# when the geometry file, or an option that it depends on, has changed.
#
#   GEO      a .geo, .msh, .step or .brep file     NAME   the folder; by default the file's name
#   MODES    how many modes to build               BUILD  more options for `basisgen build`
#   SAMPLES  how many problems to solve            SOLVE  more options for `galerkin solve`

GEO ?= pipelines/domains/semicircle.geo
MODES ?= 15
SAMPLES ?= 10000
BUILD =
SOLVE =

study-blank := $(subst x,,x x)
NAME = $(basename $(notdir $(subst $(study-blank),_,$(GEO))))
STUDY := build/study/$(NAME)
study-geometry := $(subst $(study-blank),\ ,$(GEO))
study-build := $(strip $(GEO) $(MODES) $(BUILD))
study-solve := $(strip $(SAMPLES) $(SOLVE))

.PHONY: study
study: $(STUDY)/report.md

# These two files hold the options last used, and count as changed when they differ from today's.
ifneq ($(shell cat '$(STUDY)/build.options' 2>/dev/null),$(study-build))
.PHONY: $(STUDY)/build.options
endif
ifneq ($(shell cat '$(STUDY)/solve.options' 2>/dev/null),$(study-solve))
.PHONY: $(STUDY)/solve.options
endif
$(STUDY)/build.options: export STUDY_OPTIONS := $(study-build)
$(STUDY)/solve.options: export STUDY_OPTIONS := $(study-solve)
$(STUDY)/build.options $(STUDY)/solve.options:
	@mkdir -p $(@D) && printf '%s\n' "$$STUDY_OPTIONS" > $@

$(study-geometry):
	@test -e "$@" || { echo "There is no file $@. Name yours with GEO=part.geo" >&2; exit 2; }

$(STUDY)/basis.zarr/zarr.json: $(study-geometry) $(STUDY)/build.options | $(READY)
	$(BIN)/basisgen build "$<" --modes $(MODES) $(BUILD) -o $(@D) --force

$(STUDY)/modes.png: $(STUDY)/basis.zarr/zarr.json
	$(BIN)/basisgen plot $(<D) -o $@

$(STUDY)/spectrum.png: $(STUDY)/basis.zarr/zarr.json
	$(BIN)/basisgen plot $(<D) --kind spectrum -o $@

$(STUDY)/errors.png: $(STUDY)/basis.zarr/zarr.json $(STUDY)/solve.options
	$(BIN)/galerkin solve $(<D) --samples $(SAMPLES) $(SOLVE) -o $(STUDY)/samples.zarr --force --plot $@

$(STUDY)/report.md: $(STUDY)/modes.png $(STUDY)/spectrum.png $(STUDY)/errors.png pipelines/report.py
	$(BIN)/python pipelines/report.py $(STUDY)
