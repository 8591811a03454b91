from functools import cache

import pytest

from kb_deepc.experiments.loop import record
from kb_deepc.plants import PLANTS


@pytest.fixture(scope="session")
def recorded():
    """Datasets of the named plants, each made once."""
    return cache(lambda name, *args, **kwargs: record(PLANTS[name], *args, **kwargs))
