PYTHON ?= python3
VENV ?= .venv
PLANT ?= vdp
BIN = $(VENV)/bin

# With a ROS 2 installation sourced, use it. Otherwise take rclpy from PyPI, where it has wheels.
ifdef ROS_DISTRO
VENV_OPTIONS = --system-site-packages
INSTALL = $(BIN)/python -m pip install --disable-pip-version-check --quiet --editable ".$(if $(1),[$(1)])"
else
INSTALL = $(BIN)/python -m pip install --disable-pip-version-check --quiet --editable ".[ros$(if $(1),$(COMMA)$(1))]"
endif
COMMA = ,

.PHONY: demo test lint

demo: $(VENV)/$(if $(filter arm,$(PLANT)),.development,.installed)
	$(BIN)/kb-deepc demo $(PLANT)

test: $(VENV)/.development
	$(BIN)/python -m pytest $(PYTEST_OPTIONS)

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV_OPTIONS) $(VENV)

$(VENV)/.installed: setup.py | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	$(call INSTALL)
	@touch $@

$(VENV)/.development: setup.py | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	$(call INSTALL,mujoco$(COMMA)test$(COMMA)lint)
	@touch $@ $(VENV)/.installed
