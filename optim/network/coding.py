"""What a message costs on the air.

A plain number is a 4-byte float. With a quantization step it is a variable-length integer instead: seven
bits a byte, low bits first, as in LEB128. Its lowest bit says whether it counts ones or steps, so that whole
numbers such as counts and names arrive exactly. The next bit is the sign. One byte holds 31 steps either way,
and two hold 4095. A number that would need more than four bytes travels as `_ESCAPE` and a float.

Internal: `controllers` may use the names in `__all__`.
"""

import math
import struct

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import inlined, kernel

__all__ = ["FLOAT_BYTES", "decode", "encode", "quantize"]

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


@kernel
def _codes(numbers: Array, step: float, codes: Array) -> None:
    for k in range(len(numbers)):
        codes[k] = _code(numbers[k], step)


@kernel
def _values(codes: Array, step: float, numbers: Array) -> None:
    for k in range(len(codes)):
        numbers[k] = _value(codes[k], step)


def encode(numbers: Array, step: float) -> bytes:
    """The bytes of one message. A `step` of zero means plain floats."""
    numbers = np.ascontiguousarray(numbers, float).ravel()
    if not step:
        return numbers.astype("<f4").tobytes()
    codes = np.empty(len(numbers), np.int64)
    _codes(numbers, float(step), codes)
    packet = bytearray()
    for number, code in zip(numbers, codes.tolist(), strict=True):
        groups = [code >> shift & 127 for shift in range(0, max(code.bit_length(), 1), 7)]
        packet += bytes([128 + group for group in groups[:-1]] + groups[-1:])
        if code == _ESCAPE:
            packet += number.astype("<f4").tobytes()
    return bytes(packet)


def decode(packet: bytes, step: float) -> Array:
    """The numbers that `encode` wrote. Raises `ValueError` for bytes that it cannot have written."""
    if not step:
        return np.frombuffer(packet, "<f4").astype(float)
    codes: list[int] = []
    floats: dict[int, float] = {}
    at = 0
    while at < len(packet):
        code, at = _read_code(packet, at)
        if code == _ESCAPE:
            if at + FLOAT_BYTES > len(packet):
                raise ValueError("the message ends within a float")
            floats[len(codes)] = struct.unpack_from("<f", packet, at)[0]
            at += FLOAT_BYTES
        codes.append(code)
    numbers = np.full(len(codes), math.nan)
    _values(np.array(codes, np.int64), float(step), numbers)
    numbers[list(floats)] = list(floats.values())
    return numbers


def _read_code(packet: bytes, at: int) -> tuple[int, int]:
    """The integer that starts at `at`, and where the next one starts."""
    code = 0
    for k, byte in enumerate(packet[at : at + 4]):
        code += (byte & 127) << 7 * k
        if byte < 128:
            return code, at + k + 1
    raise ValueError("the message holds a number that does not end")
