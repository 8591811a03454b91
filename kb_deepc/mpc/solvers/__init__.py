"""General-purpose solvers (DAQP, OSQP, IPOPT), for the problems that the compiled solver does not take."""

from kb_deepc.settings import Settings


def needs_general_step(settings: Settings) -> bool:
    """Whether the compiled solver cannot serve, or is not the one asked for."""
    return settings.solver != "auto" or settings.formulation == "paper" or settings.method == "l-mpc"
