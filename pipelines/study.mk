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

# A file's name may hold anything, so make never expands it or takes it for a target, and the shell gets it
# in quotes. The folder's name keeps only what is safe in both.
override GEO := $(value GEO)
study-quoted = '$(subst ','\'',$1)'
study-geometry := $(shell printf %s $(call study-quoted,$(GEO)) | sed "s|^~/|$$HOME/|")
study-geometry := $(call study-quoted,$(study-geometry))
NAME := $(shell name=$$(basename -- $(study-geometry)); printf %s "$${name%.*}" | sed 's/^\./_/')
override NAME := $(shell printf %s $(call study-quoted,$(value NAME)) | LC_ALL=C tr -c 'A-Za-z0-9./+\200-\377-' _)
STUDY := build/study/$(NAME)
study-build := $(strip $(GEO) $(MODES) $(BUILD))
study-solve := $(strip $(SAMPLES) $(SOLVE))

.PHONY: study
study: $(STUDY)/report.md

# These two files hold the options last used, and count as changed when they differ from today's.
# The first does too when the geometry file is newer, or has gone.
study-unchanged := test -e $(study-geometry) && test ! $(study-geometry) -nt $(STUDY)/build.options
ifneq ($(shell $(study-unchanged) && cat $(STUDY)/build.options 2>/dev/null),$(study-build))
.PHONY: $(STUDY)/build.options
endif
ifneq ($(shell cat '$(STUDY)/solve.options' 2>/dev/null),$(study-solve))
.PHONY: $(STUDY)/solve.options
endif
$(STUDY)/build.options: export STUDY_OPTIONS := $(study-build)
$(STUDY)/solve.options: export STUDY_OPTIONS := $(study-solve)
$(STUDY)/build.options $(STUDY)/solve.options:
	@test -e $(study-geometry) || { printf 'There is no file %s. Name yours with GEO=part.geo\n' $(study-geometry) >&2; exit 2; }
	@mkdir -p $(@D) && printf '%s\n' "$$STUDY_OPTIONS" > $@

$(STUDY)/basis.zarr/zarr.json: $(STUDY)/build.options | $(READY)
	$(BIN)/basisgen build --modes $(call study-quoted,$(MODES)) $(BUILD) -o $(@D) --force -- $(study-geometry)

$(STUDY)/modes.png: $(STUDY)/basis.zarr/zarr.json
	$(BIN)/basisgen plot $(<D) -o $@

$(STUDY)/spectrum.png: $(STUDY)/basis.zarr/zarr.json
	$(BIN)/basisgen plot $(<D) --kind spectrum -o $@

$(STUDY)/errors.png: $(STUDY)/basis.zarr/zarr.json $(STUDY)/solve.options
	$(BIN)/galerkin solve $(<D) --samples $(call study-quoted,$(SAMPLES)) $(SOLVE) -o $(STUDY)/samples.zarr --force --plot $@

$(STUDY)/report.md: $(STUDY)/modes.png $(STUDY)/spectrum.png $(STUDY)/errors.png pipelines/report.py
	$(BIN)/python pipelines/report.py $(STUDY)
