"""A Crazyflie's side of CRTP: as much of it as a client needs to connect, set parameters, log and fly.

A packet is a header byte, with the port in its high four bits and the channel in its low two, and up to 30 bytes.
"""

import errno
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Protocol

PROTOCOL_VERSION = 12
PID, MELLINGER = 1, 2  # values of `stabilizer.controller`
LOG_VARIABLES = (
    *(f"stateEstimate.{name}" for name in ("x", "y", "z", "vx", "vy", "vz", "qx", "qy", "qz", "qw")),
    *(f"kalman.varP{axis}" for axis in "XYZ"),
    "pm.vbat",
)
_IDENTITY = b"Bitcraze Crazyflie"
_LOG_FLOAT, _LOG_HALF, _PARAMETER_BYTE = 7, 8, 8  # type codes, in the tables of logs and of parameters
_TABLE_ITEM = 2
_TABLE_SIZE = 3
_DELETE_BLOCK = 2
_START_BLOCK = 3
_STOP_BLOCK = 4
_RESET_BLOCKS = 5
_CREATE_BLOCK = 6
_BLOCK_BYTES = 26
_STOP_SETPOINT = 0
_VELOCITY_SETPOINT = 8
_HIGH_LEVEL_STOP = 3
_HIGH_LEVEL_LAND = 8
_ARM = 1
_EMERGENCY_STOP = 3
_STATE_BITS = 12
_ANSWER = 0x80
_CAN_BE_ARMED = 1 << 0
_IS_ARMED = 1 << 1
_CAN_FLY = 1 << 3
_IS_LOCKED = 1 << 6
_LOG_DATA = (5, 2)


class Firmware(Protocol):
    """What the packets act on."""

    parameters: dict[str, int]
    armed: bool
    locked: bool

    def arm(self, armed: bool) -> None: ...

    def set_velocity(self, velocity: tuple[float, float, float]) -> None: ...

    def end_streaming(self) -> None: ...

    def land(self) -> None: ...

    def stop(self) -> None: ...

    def emergency_stop(self) -> None: ...

    def set_external_position(self, position: tuple[float, float, float]) -> None: ...


@dataclass
class _Block:
    names: list[str]
    layout: struct.Struct
    period: float = 0.0  # s; zero while it is stopped
    due: float = 0.0


def _packet(port: int, channel: int, payload: bytes) -> bytes:
    return bytes([port << 4 | channel]) + payload


class Responder:
    """Turns a client's packets into calls of `firmware`, and answers them. It ignores those that it does not know."""

    def __init__(self, firmware: Firmware) -> None:
        self._firmware = firmware
        self._blocks: dict[int, _Block] = {}

    def answer(self, packet: bytes) -> bytes | None:
        if not packet:
            return None
        port = packet[0] >> 4
        channel = packet[0] & 3
        handler = self._HANDLERS.get((port, channel))
        try:
            payload = handler(self, packet[1:]) if handler else None
        except (struct.error, IndexError):  # it is too short, or names an entry that no table has
            return None
        return None if payload is None else _packet(port, channel, payload)

    def reports(self, time: float, values: Mapping[str, float]) -> Iterator[bytes]:
        """The log packets that are due at `time`, in seconds."""
        for number, block in self._blocks.items():
            if block.period and time >= block.due:
                block.due = max(block.due + block.period, time)
                stamp = (round(1000 * time) % 2**24).to_bytes(3, "little")
                yield _packet(*_LOG_DATA, bytes([number]) + stamp + block.layout.pack(*map(values.get, block.names)))

    def _echo(self, payload: bytes) -> bytes:
        return payload

    def _identity(self, payload: bytes) -> bytes:
        return _IDENTITY

    def _version(self, payload: bytes) -> bytes | None:
        return bytes([0, PROTOCOL_VERSION]) if payload[0] == 0 else None

    def _memories(self, payload: bytes) -> bytes:
        return bytes([payload[0], 0])

    def _parameter_table(self, payload: bytes) -> bytes | None:
        return _table(payload, tuple(self._firmware.parameters), _PARAMETER_BYTE)

    def _read_parameter(self, payload: bytes) -> bytes:
        (number,) = struct.unpack("<H", payload)
        return payload + bytes([0, list(self._firmware.parameters.values())[number]])

    def _write_parameter(self, payload: bytes) -> bytes:
        number, value = struct.unpack("<HB", payload)
        parameters = self._firmware.parameters
        parameters[list(parameters)[number]] = value
        return payload

    def _log_table(self, payload: bytes) -> bytes | None:
        return _table(payload, LOG_VARIABLES, _LOG_FLOAT)

    def _log_control(self, payload: bytes) -> bytes:
        command = payload[0]
        if command == _RESET_BLOCKS:
            self._blocks.clear()
            return bytes([command, 0, 0])
        number = payload[1]
        status = 0
        if command == _CREATE_BLOCK:
            status = self._create_block(number, payload[2:])
        elif number not in self._blocks:
            status = errno.ENOENT
        elif command == _DELETE_BLOCK:
            del self._blocks[number]
        elif command in (_START_BLOCK, _STOP_BLOCK):
            self._blocks[number].period = payload[2] / 100 if command == _START_BLOCK else 0.0
        else:
            status = errno.ENOEXEC
        return bytes([command, number, status])

    def _create_block(self, number: int, entries: bytes) -> int:
        variables = list(struct.iter_unpack("<BH", entries))
        codes = [{_LOG_FLOAT: "f", _LOG_HALF: "e"}.get(kind & 15, "") for kind, _ in variables]
        if not all(codes) or any(index >= len(LOG_VARIABLES) for _, index in variables):
            return errno.ENOENT
        layout = struct.Struct("<" + "".join(codes))
        if layout.size > _BLOCK_BYTES:
            return errno.E2BIG
        self._blocks[number] = _Block([LOG_VARIABLES[index] for _, index in variables], layout)
        return 0

    def _attitude_setpoint(self, payload: bytes) -> None:
        if struct.unpack("<fffH", payload)[-1] == 0:  # no thrust, which a client sends as it disconnects
            self._firmware.stop()

    def _setpoint(self, payload: bytes) -> None:
        if payload[0] == _STOP_SETPOINT:
            self._firmware.stop()
        elif payload[0] == _VELOCITY_SETPOINT:
            x, y, z, _ = struct.unpack("<ffff", payload[1:])
            self._firmware.set_velocity((x, y, z))

    def _end_of_setpoints(self, payload: bytes) -> None:
        self._firmware.end_streaming()

    def _high_level(self, payload: bytes) -> None:
        if payload[0] == _HIGH_LEVEL_LAND:
            self._firmware.land()
        elif payload[0] == _HIGH_LEVEL_STOP:
            self._firmware.stop()

    def _external_position(self, payload: bytes) -> None:
        self._firmware.set_external_position(struct.unpack("<fff", payload))

    def _state(self, payload: bytes) -> bytes | None:
        firmware = self._firmware
        bits = _IS_LOCKED if firmware.locked else _IS_ARMED | _CAN_FLY if firmware.armed else _CAN_BE_ARMED
        return struct.pack("<BH", _STATE_BITS | _ANSWER, bits) if payload[0] == _STATE_BITS else None

    def _supervisor(self, payload: bytes) -> bytes | None:
        firmware = self._firmware
        if payload[0] == _EMERGENCY_STOP:
            firmware.emergency_stop()
        if payload[0] != _ARM:
            return None
        firmware.arm(bool(payload[1]))
        return bytes([_ARM | _ANSWER, firmware.armed == bool(payload[1]), firmware.armed])

    _HANDLERS: ClassVar[dict[tuple[int, int], Callable[["Responder", bytes], bytes | None]]] = {
        (2, 0): _parameter_table,
        (2, 1): _read_parameter,
        (2, 2): _write_parameter,
        (3, 0): _attitude_setpoint,
        (4, 0): _memories,
        (5, 0): _log_table,
        (5, 1): _log_control,
        (6, 0): _external_position,
        (7, 0): _setpoint,
        (7, 1): _end_of_setpoints,
        (8, 0): _high_level,
        (9, 0): _state,
        (9, 1): _supervisor,
        (13, 1): _version,
        (15, 0): _echo,
        (15, 1): _identity,
    }


def _table(request: bytes, names: tuple[str, ...], kind: int) -> bytes | None:
    """The answer to a request for a table's size and checksum, or for one of its entries."""
    if request[0] == _TABLE_SIZE:
        return struct.pack("<BHI", _TABLE_SIZE, len(names), zlib.crc32(" ".join(names).encode()))
    if request[0] != _TABLE_ITEM:
        return None
    (number,) = struct.unpack("<H", request[1:])
    return request + bytes([kind]) + names[number].replace(".", "\0").encode() + b"\0"
