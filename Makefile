PYTHON ?= python3
VENV ?= .venv
PLANT ?= vdp
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --disable-pip-version-check --quiet $(KEEP) --editable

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

.PHONY: demo docs test test-nodes test-control test-core lint test-ubuntu $(UBUNTU:%=test-%)

demo: $(VENV)/$(if $(filter arm,$(PLANT)),.development,.installed)
	$(BIN)/kb-deepc demo $(PLANT)

# The node tests mostly wait, so the others run beside them. PYTEST_OPTIONS makes one run of whatever it names.
test: $(VENV)/.development
ifdef PYTEST_OPTIONS
	$(BIN)/python -m pytest $(PYTEST_OPTIONS)
else
	$(MAKE) --jobs 3 --keep-going --output-sync test-nodes test-control test-core
endif

test-nodes: $(VENV)/.development
	$(BIN)/python -m pytest -p no:cacheprovider test/ros

test-control: $(VENV)/.development
	nice $(BIN)/python -m pytest -p no:cacheprovider $(CONTROL_TESTS)

test-core: $(VENV)/.development
	nice $(BIN)/python -m pytest --ignore test/ros $(CONTROL_TESTS:%=--ignore %)

# The quick tests on each Ubuntu release's library versions, side by side.
test-ubuntu: $(UBUNTU:%=.venv-%/.installed)
	$(MAKE) --jobs 2 --keep-going --output-sync $(UBUNTU:%=test-%)

$(UBUNTU:%=test-%): test-%: .venv-%/.installed
	$(CLEAN) .venv-$*/bin/python -m pytest -p no:cacheprovider $(QUICK) $(PYTEST_OPTIONS)

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning, such as a broken link, fails the build.
docs: $(VENV)/.development
	$(BIN)/python -m sphinx --builder html --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV_OPTIONS) $(VENV)

$(VENV)/.installed: setup.py | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	@$(INSTALL) .
	@$(INSTALL_ROS)
	@touch $@

$(VENV)/.development: setup.py | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	@$(INSTALL) ".[browser,docs,examples,formats,mujoco,test,lint]"
	@$(INSTALL_ROS)
	@touch $@ $(VENV)/.installed

# PyYAML 5.4.1 has no wheel for Python 3.10, and builds only where it finds no Cython 3.
.venv-%/.installed: .ci/ubuntu-%.txt setup.py
	python="$$(bash .ci/find-python $(PYTHON_$*))" && "$$python" -m venv --clear $(@D)
	$(INSTALL_PINNED) wheel==0.42.0
	$(INSTALL_PINNED) --no-build-isolation --constraint $< pyyaml
	$(INSTALL_PINNED) --requirement $< --editable ".[formats,mujoco,test]"
	@touch $@
