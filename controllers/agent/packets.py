"""The bytes that agents exchange. All is little-endian, and each field's size in bytes is given in brackets.

- The header: `FO` (2), the version (1), a fingerprint of the team (4), the sender (2), the step at which it started
  (4), a sequence number (4) and a count of layers (1).
- For each layer of the sender's controller, a checksum of its class's name (2).
- For each section, a checksum of its layer and channel, or 0 and 1 for beacons (4), the receiver or 0xFFFF for all (2),
  the size of a number, 4 or 8 (1), their count (2), and the floats.
- The CRC-32 of all before it (4).
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import InputError

VERSION = 2
EVERYONE = 0xFFFF  # the receiver of a section that is meant for all who hear it
MAX_BYTES = 65_507  # what a UDP datagram holds
_MAGIC = b"FO"
_HEADER = struct.Struct("<2sBIHIIB")
_LAYER = struct.Struct("<H")
_SECTION = struct.Struct("<IHBH")
_CHECKSUM = struct.Struct("<I")
_TYPES: dict[int, np.dtype] = {4: np.dtype("<f4"), 8: np.dtype("<f8")}


class DamagedPacketError(ValueError):
    """The bytes are not a whole packet."""


class OtherVersionError(ValueError):
    """A whole packet, in a format that this release does not read."""


class Section(NamedTuple):
    """One message. `numbers` is a vector of float32 or float64."""

    channel: int
    receiver: int
    numbers: Array


class Packet(NamedTuple):
    """All that one drone says in one control step.

    Attributes:
        fingerprint: of the team, to tell flights apart.
        sender: the drone's number.
        first_step: the step of the team's clock at which the sender last started.
        sequence: the step at which it sent this packet.
        layers: a checksum of the name of each layer of the sender's controller.
    """

    fingerprint: int
    sender: int
    first_step: int
    sequence: int
    sections: tuple[Section, ...]
    layers: tuple[int, ...] = ()


def encode(packet: Packet) -> bytes:
    size = _HEADER.size + _LAYER.size * len(packet.layers) + _CHECKSUM.size
    size += sum(_SECTION.size + section.numbers.nbytes for section in packet.sections)
    if size > MAX_BYTES:
        raise InputError(f"this controller's messages take {size} bytes in one step, and a packet holds {MAX_BYTES}")
    header = (packet.fingerprint, packet.sender, packet.first_step, packet.sequence, len(packet.layers))
    parts = [_HEADER.pack(_MAGIC, VERSION, *header), *map(_LAYER.pack, packet.layers)]
    for channel, receiver, numbers in packet.sections:
        parts.append(_SECTION.pack(channel, receiver, numbers.itemsize, len(numbers)))
        parts.append(numbers.astype(_TYPES[numbers.itemsize], copy=False).tobytes())
    body = b"".join(parts)
    return body + _CHECKSUM.pack(zlib.crc32(body))


def decode(data: bytes) -> Packet:
    """The packet in `data`. Any other bytes raise `DamagedPacketError` or `OtherVersionError`."""
    if not _HEADER.size + _CHECKSUM.size <= len(data) <= MAX_BYTES:
        raise DamagedPacketError(f"no packet has {len(data)} bytes")
    body = data[: -_CHECKSUM.size]
    magic, version, fingerprint, sender, first_step, sequence, count = _HEADER.unpack_from(body)
    if magic != _MAGIC or _CHECKSUM.unpack_from(data, len(body))[0] != zlib.crc32(body):
        raise DamagedPacketError("its checksum is wrong")
    if version != VERSION:
        raise OtherVersionError(f"it has version {version}, not {VERSION}")
    if first_step > sequence:
        raise DamagedPacketError("it was sent before its sender started")
    end = _HEADER.size + _LAYER.size * count
    if end > len(body):
        raise DamagedPacketError("it ends within its list of layers")
    layers = tuple(layer for (layer,) in _LAYER.iter_unpack(body[_HEADER.size : end]))
    return Packet(fingerprint, sender, first_step, sequence, _sections(body, end), layers)


def layer_checksum(name: str) -> int:
    return zlib.crc32(name.encode()) & 0xFFFF


def _sections(body: bytes, at: int) -> tuple[Section, ...]:
    sections = []
    while at < len(body):
        if at + _SECTION.size > len(body):
            raise DamagedPacketError("it ends within a section's header")
        channel, receiver, itemsize, count = _SECTION.unpack_from(body, at)
        at += _SECTION.size
        if itemsize not in _TYPES or at + count * itemsize > len(body):
            raise DamagedPacketError("it ends within a section")
        sections.append(Section(channel, receiver, np.frombuffer(body, _TYPES[itemsize], count, at)))
        at += count * itemsize
    return tuple(sections)
