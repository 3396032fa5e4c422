"""What a message costs on the air.

A plain number is a 4-byte float. With a quantization step it is a variable-length integer instead: seven
bits a byte, low bits first, as in LEB128. Its lowest bit says whether it counts ones or steps, so that whole
numbers such as counts and names arrive exactly. The next bit is the sign. One byte holds 31 steps either way,
and two hold 4095. A number that would need more than four bytes travels as `_ESCAPE` and a float.

Internal: `controllers` may use the names in `__all__`.
"""

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import inlined

__all__ = ["FLOAT_BYTES", "quantize"]

FLOAT_BYTES = 4
_ESCAPE = 1  # the code of zero ones, which is free because zero travels as zero steps
_LARGEST = 2**26 - 1  # what four bytes hold beside the sign and the unit


@inlined
def _code(value: float, step: float) -> int:
    whole = value != 0 and value == np.floor(value)
    count = value if whole else np.rint(value / step)
    if not abs(count) <= _LARGEST:
        return _ESCAPE
    zigzag = 2 * int(count) if count >= 0 else -2 * int(count) - 1
    return 2 * zigzag + (1 if whole else 0)


@inlined
def _value(code: int, step: float) -> float:
    zigzag = code // 2
    count = -(zigzag + 1) // 2 if zigzag % 2 else zigzag // 2
    return float(count) if code % 2 else count * step


@inlined
def quantize(numbers: Array, step: float) -> int:
    """Round one message in place to what its receiver will read, and return its length in bytes."""
    if step == 0:
        return FLOAT_BYTES * len(numbers)
    length = 0
    for k in range(len(numbers)):
        code = _code(float(numbers[k]), step)
        if code == _ESCAPE:
            numbers[k] = np.float32(numbers[k])
            length += 1 + FLOAT_BYTES
        else:
            numbers[k] = _value(code, step)
            length += 1 + (code >= 2**7) + (code >= 2**14) + (code >= 2**21)
    return length
