PYTHON ?= python3
VENV ?= .venv
PLANT ?= vdp
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --disable-pip-version-check --quiet $(KEEP) --editable
# Compiles the C runtime if a source has changed. Exit code 3 means that there is no compiler, so pip fetches one.
REBUILD = $(BIN)/python -m kb_deepc.runtime.compiler || { [ $$? = 3 ] && echo "Using ziglang." && $(INSTALL) . --no-deps; }
SETUP = setup.py kb_deepc/runtime/compiler.py

# With a ROS 2 installation sourced, use it, and the NumPy and SciPy that it was built for.
# Otherwise take rclpy from PyPI, where it has wheels.
ifdef ROS_DISTRO
VENV_OPTIONS = --system-site-packages
KEEP = $(foreach name,numpy scipy,$(shell $(PYTHON) -c "import $(name) as m; print('$(name)==' + m.__version__)" 2>/dev/null))
INSTALL_ROS = true
else
INSTALL_ROS = $(INSTALL) ".[ros]" || echo "No ROS 2 wheels could be installed here. Going on without them."
endif

UBUNTU = 22.04 24.04
PYTHON_22.04 = 3.10
PYTHON_24.04 = 3.12
QUICK ?= --ignore test/ros -m "not slow"
CONTROL_TESTS = test/runtime test/mpc test/identification test/paper
# A sourced ROS 2 stays out. Bytecode is written only for the modules that the tests import, which saves a minute.
CLEAN = env -u PYTHONPATH -u PYTHONDONTWRITEBYTECODE
INSTALL_PINNED = $(CLEAN) $(@D)/bin/python -m pip install --disable-pip-version-check --quiet --no-compile

C_FILES = $(shell find kb_deepc benchmarks test -name '*.[ch]' -o -name '*.[ch]pp')
TIDY = $(BIN)/clang-tidy --quiet
FIRMWARE = benchmarks/microcontroller
NEWLIB = $(wildcard /usr/lib/arm-none-eabi/include)

.PHONY: demo docs test test-nodes test-control test-core test-sanitized lint test-ubuntu $(UBUNTU:%=test-%)

demo: $(VENV)/$(if $(filter arm,$(PLANT)),.development,.installed)
	@$(REBUILD)
	$(BIN)/kb-deepc demo $(PLANT)

# The node tests mostly wait, so the others run beside them. PYTEST_OPTIONS makes one run of whatever it names.
test: $(VENV)/.development
	@$(REBUILD)
ifdef PYTEST_OPTIONS
	$(BIN)/python -m pytest $(PYTEST_OPTIONS)
else
	$(MAKE) --jobs 3 --keep-going --output-sync test-nodes test-control test-core
endif

test-nodes: $(VENV)/.development
	@$(REBUILD)
	$(BIN)/python -m pytest -p no:cacheprovider test/ros

test-control: $(VENV)/.development
	@$(REBUILD)
	nice $(BIN)/python -m pytest -p no:cacheprovider $(CONTROL_TESTS)

test-core: $(VENV)/.development
	@$(REBUILD)
	nice $(BIN)/python -m pytest --ignore test/ros $(CONTROL_TESTS:%=--ignore %)

# Tests of the C, under the address and undefined-behaviour sanitizers.
test-sanitized: $(VENV)/.development
	@$(REBUILD)
	$(BIN)/python test/sanitized.py $(PYTEST_OPTIONS)

# The quick tests on each Ubuntu release's library versions, side by side.
test-ubuntu: $(UBUNTU:%=.venv-%/.installed)
	$(MAKE) --jobs 2 --keep-going --output-sync $(UBUNTU:%=test-%)

$(UBUNTU:%=test-%): test-%: .venv-%/.installed
	@.venv-$*/bin/python -m kb_deepc.runtime.compiler
	$(CLEAN) .venv-$*/bin/python -m pytest -p no:cacheprovider $(QUICK) $(PYTEST_OPTIONS)

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)
	$(TIDY) kb_deepc/runtime/host/library.c -- -std=c99
	$(TIDY) kb_deepc/runtime/core/origin.h -- -x c -std=c99 -Wno-pragma-once-outside-header
	$(TIDY) $(FIRMWARE)/peers/linear.c -- -std=c99 -I .ci
	$(TIDY) $(FIRMWARE)/firmware/main.c -- -std=c99 -I .ci -include $(FIRMWARE)/peers/linear.h -DNAME=linear -DUPPER_NAME=LINEAR
	$(if $(NEWLIB),$(TIDY) $(FIRMWARE)/firmware/board.c -- -std=c99 --target=thumbv7em-none-eabi -isystem $(NEWLIB))

# Any warning, such as a broken link, fails the build.
docs: $(VENV)/.development
	@$(REBUILD)
	$(BIN)/python -m sphinx --builder html --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV_OPTIONS) $(VENV)

$(VENV)/.installed: $(SETUP) | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	@$(INSTALL) .
	@$(INSTALL_ROS)
	@touch $@

$(VENV)/.development: $(SETUP) | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	@$(INSTALL) ".[browser,docs,examples,formats,mujoco,test,lint]"
	@$(INSTALL_ROS)
	@touch $@ $(VENV)/.installed

# PyYAML 5.4.1 has no wheel for Python 3.10, and builds only where it finds no Cython 3.
.venv-%/.installed: .ci/ubuntu-%.txt $(SETUP)
	python="$$(bash .ci/find-python $(PYTHON_$*))" && "$$python" -m venv --clear $(@D)
	$(INSTALL_PINNED) wheel==0.42.0
	$(INSTALL_PINNED) --no-build-isolation --constraint $< pyyaml
	$(INSTALL_PINNED) --requirement $< --editable ".[formats,mujoco,test]"
	@touch $@
