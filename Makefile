PYTHON ?= python3
VENV ?= .venv
PLANT ?= vdp
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --disable-pip-version-check --quiet --editable

# With a ROS 2 installation sourced, use it. Otherwise take rclpy from PyPI, where it has wheels.
ifdef ROS_DISTRO
VENV_OPTIONS = --system-site-packages
INSTALL_ROS = true
else
INSTALL_ROS = $(INSTALL) ".[ros]" || echo "No ROS 2 wheels could be installed here. Going on without them."
endif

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
	@$(INSTALL) .
	@$(INSTALL_ROS)
	@touch $@

$(VENV)/.development: setup.py | $(BIN)/python
	@echo "Installing into $(VENV). The first time takes a minute or two."
	@$(INSTALL) ".[mujoco,test,lint]"
	@$(INSTALL_ROS)
	@touch $@ $(VENV)/.installed
