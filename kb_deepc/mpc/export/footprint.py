"""The flash and RAM that an export needs. The data's sizes are counted, and those of the code and the stack estimated.

The constants were fitted to six of the lab's controllers, built by arm-none-eabi-gcc 12 at -O2 for a Cortex-M4F.
"""

import math
import re
from typing import NamedTuple

from kb_deepc.mpc.export.static_data import StaticData

# Bytes in double and in single precision: for the runtime with libm, and for each operation of the equations.
_CODE = {False: (104_000, 16.0), True: (74_000, 8.0)}
_STACK = {False: (3_500, 0.85), True: (3_000, 0.4)}


class Footprint(NamedTuple):
    """Sizes in kB of 1024 bytes, rounded up."""

    ram: int
    stack: int
    constants: int
    code: int

    @classmethod
    def of(cls, data: StaticData, single: bool) -> "Footprint":
        operations = sum(len(re.findall(" [-+*/=] ", function)) for function in data.functions)
        code, stack = (fixed + each * operations for fixed, each in (_CODE[single], _STACK[single]))
        return cls(*(math.ceil(size / 1024) for size in (data.ram, stack, data.flash, code)))
