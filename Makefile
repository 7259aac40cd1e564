PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint bundled anatomy

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/learnreg demo demo

# A file stays in one process, which shares its fixtures. Files start in order, so the long ones in tests/cluster come first.
test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# These two train the bundled models further, into build/. IXI is a folder of <id>_T1w.nii.gz beside <id>_dseg.nii.gz:
# see docs/training.md. After an interruption the same command resumes.
MINUTES ?= 60
CREDIT := IXI data set (brain-development.org), with automatic DLMUSE labels from CBICA NiChart. CC BY-SA 3.0
TRAINING = $(IXI) --start bundled --minutes $(MINUTES) --workers 1 --credit '$(CREDIT)' $(FLAGS)

bundled: install
	$(BIN)/learnreg train momentum --out build/bundled $(TRAINING)

anatomy: install
	$(BIN)/learnreg train anatomy --out build/anatomy $(TRAINING) \
	  || test $$? = 1 -a -f build/anatomy/card.json  # 1 says that scans were left out, as two of IXI's are
