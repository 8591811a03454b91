"""Numbers and settings as they are written in a report."""


def percent(share: float) -> str:
    """A share as a percentage, with digits to suit its size."""
    if share > 10:
        return "over 1000%"
    if share >= 0.1:
        return f"{share:.0%}"
    return f"{100 * share:.2g}%" if share >= 1e-4 else "under 0.01%"


def options(settings: dict[str, object]) -> str:
    """Settings as options of the command line."""
    return " ".join(f"--{name} {value}" for name, value in settings.items())
