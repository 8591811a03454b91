"""The flash and RAM that an export needs. The data's sizes are counted, and those of the code and the stack estimated.

The constants were fitted to the lab's controllers, built by arm-none-eabi-gcc 12 at -O2 for a Cortex-M4F.
"""

import math
import re
from typing import NamedTuple

from kb_deepc.mpc.export.static_data import StaticData

# Bytes in double and in single precision. That processor has no instructions for doubles.
_RUNTIME_CODE = {False: 100_000, True: 70_000}  # with libm
_CODE_PER_OPERATION = {False: 16, True: 6}  # of the generated equations
_STACK = {False: 4_000, True: 3_000}


class Footprint(NamedTuple):
    """Sizes in kB of 1024 bytes, rounded up."""

    ram: int
    stack: int
    constants: int
    code: int

    @classmethod
    def of(cls, data: StaticData, single: bool) -> "Footprint":
        operations = sum(len(re.findall(" [-+*/=] ", function)) for function in data.functions)
        code = _RUNTIME_CODE[single] + _CODE_PER_OPERATION[single] * operations
        return cls(*(math.ceil(size / 1024) for size in (data.ram, _STACK[single], data.flash, code)))
