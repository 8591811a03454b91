"""Cases that are kept out while the controller is developed: python -m benchmarks.lab held-out

Each baseline is the best of a grid of tunings, on the very run that is scored. Each target was set from the baseline
alone, before any learnt controller had run: it is a tenth more than the baseline's figure, since every baseline draws
on the true model.
"""

from . import ball_and_beam, boat, crane, furuta, levitator, satellite, tanks, turntable

_PLANTS = (ball_and_beam, crane, furuta, satellite, tanks, boat, turntable, levitator)
CASES = tuple(case for plant in _PLANTS for case in plant.CASES)
