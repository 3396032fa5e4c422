"""A Crazyflie's side of CRTP: as much of it as a client needs to connect, set parameters, log and fly.

A packet is a header byte, with the port in its high four bits and the channel in its low two, and up to 30 bytes.
"""

import errno
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntFlag
from typing import ClassVar, Protocol

PROTOCOL_VERSION = 12
PID, MELLINGER = 1, 2  # values of `stabilizer.controller`
KALMAN = 2  # of `stabilizer.estimator`
DRAG = 0.39  # 1/s; a Crazyflie's, fitted to real flights, for `kalman.dragB_x` and `_y`
LINK_TIMEOUT = 1.0  # s of silence, after which the firmware deletes its log blocks (radiolink.c, log.c)
LOG_VARIABLES = (
    *(f"stateEstimate.{name}" for name in ("x", "y", "z", "vx", "vy", "vz", "qx", "qy", "qz", "qw")),
    *(f"kalman.var{name}" for name in ("X", "Y", "Z", "PX", "PY", "PZ")),
    "pm.vbat",
    "supervisor.info",
)
PARAMETER_TYPES = {
    **dict.fromkeys(("stabilizer.controller", "stabilizer.estimator", "kalman.resetEstimation"), "B"),
    **dict.fromkeys(("kalman.initialYaw", "kalman.dragB_x", "kalman.dragB_y", "pm.lowVoltage"), "f"),
    "deck.bcLighthouse4": "B",
}
_IDENTITY = b"Bitcraze Crazyflie"
_LOG_TYPES = {"H": 2, "f": 7, "e": 8}  # the codes of these `struct` formats in the table of logs
_PARAMETER_CODES = {"B": 8, "f": 6}  # and in that of parameters
_TABLE_ITEM = 2
_TABLE_SIZE = 3
_DELETE_BLOCK = 2
_START_BLOCK = 3
_STOP_BLOCK = 4
_RESET_BLOCKS = 5
_CREATE_BLOCK = 6
_BLOCK_BYTES = 26
_LARGEST_PARAMETER = 10  # none has a use for more, and the simulation must stay finite
_STOP_SETPOINT = 0
_OLD_VELOCITY_SETPOINT = 1
_VELOCITY_SETPOINT = 8
_HIGH_LEVEL_STOP = 3
_HIGH_LEVEL_LAND = 8
_ARM = 1
_EMERGENCY_STOP = 3
_STATE_BITS = 12
_ANSWER = 0x80
_EXTERNAL_POSE = 8
_LOG_DATA = (5, 2)


class Status(IntFlag):
    """The bits of `supervisor.info` (supervisor.c)."""

    CAN_BE_ARMED = 1 << 0
    ARMED = 1 << 1
    CAN_FLY = 1 << 3
    TUMBLED = 1 << 5
    LOCKED = 1 << 6
    CRASHED = 1 << 7
    WRECKED = TUMBLED | LOCKED | CRASHED


class Firmware(Protocol):
    """What the packets act on."""

    parameters: dict[str, float]
    protocol_version: int
    armed: bool

    @property
    def status(self) -> Status: ...

    def arm(self, armed: bool) -> None: ...

    def set_velocity(self, setpoint: tuple[float, ...] | None) -> None:
        """In m/s, and a yaw rate in degrees a second. None is the setpoint that stops the motors."""

    def end_streaming(self) -> None: ...

    def land(self, height: float, duration: float) -> None: ...

    def end_plan(self) -> None: ...

    def emergency_stop(self) -> None: ...

    def set_external_position(self, position: tuple[float, ...], has_heading: bool) -> None: ...


@dataclass
class _Block:
    names: list[str]
    layout: struct.Struct
    period: float = 0.0  # s; zero while it is stopped
    due: float = 0.0

    def pack(self, values: Mapping[str, float]) -> bytes:
        kinds = zip(self.names, self.layout.format[1:], strict=True)
        return self.layout.pack(*(int(values[name]) % 2**16 if kind == "H" else values[name] for name, kind in kinds))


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
                yield _packet(*_LOG_DATA, bytes([number]) + stamp + block.pack(values))

    def delete_blocks(self) -> None:
        self._blocks.clear()

    def _echo(self, payload: bytes) -> bytes:
        return payload

    def _identity(self, payload: bytes) -> bytes:
        return _IDENTITY

    def _version(self, payload: bytes) -> bytes | None:
        return bytes([0, self._firmware.protocol_version]) if payload[0] == 0 else None

    def _memories(self, payload: bytes) -> bytes:
        return bytes([payload[0], 0])

    def _parameter_table(self, payload: bytes) -> bytes | None:
        return _table(payload, {name: _PARAMETER_CODES[kind] for name, kind in PARAMETER_TYPES.items()})

    def _read_parameter(self, payload: bytes) -> bytes:
        name, kind = list(PARAMETER_TYPES.items())[struct.unpack("<H", payload)[0]]
        return payload + struct.pack(f"<B{kind}", 0, self._firmware.parameters[name])

    def _write_parameter(self, payload: bytes) -> bytes:
        name, kind = list(PARAMETER_TYPES.items())[struct.unpack("<H", payload[:2])[0]]
        (value,) = struct.unpack(f"<{kind}", payload[2:])
        if abs(value) < _LARGEST_PARAMETER:
            self._firmware.parameters[name] = value
        return payload

    def _log_table(self, payload: bytes) -> bytes | None:
        return _table(payload, dict.fromkeys(LOG_VARIABLES, _LOG_TYPES["f"]) | {"supervisor.info": _LOG_TYPES["H"]})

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
        if number in self._blocks:
            return errno.EEXIST
        variables = list(struct.iter_unpack("<BH", entries))
        formats = {code: letter for letter, code in _LOG_TYPES.items()}
        codes = [formats.get(kind & 15, "") for kind, _ in variables]
        if not all(codes) or any(index >= len(LOG_VARIABLES) for _, index in variables):
            return errno.ENOENT
        layout = struct.Struct("<" + "".join(codes))
        if layout.size > _BLOCK_BYTES:
            return errno.E2BIG
        self._blocks[number] = _Block([LOG_VARIABLES[index] for _, index in variables], layout)
        return 0

    def _attitude_setpoint(self, payload: bytes) -> None:
        if struct.unpack("<fffH", payload)[-1] == 0:  # no thrust, which a client sends as it disconnects
            self._firmware.set_velocity(None)

    def _setpoint(self, payload: bytes) -> None:
        if payload[0] == _STOP_SETPOINT:
            self._firmware.set_velocity(None)
        elif payload[0] == _VELOCITY_SETPOINT:
            self._firmware.set_velocity(struct.unpack("<ffff", payload[1:]))
        elif payload[0] == _OLD_VELOCITY_SETPOINT:  # from a client that is reconnecting, and has yet to ask the version
            x, y, z, clockwise = struct.unpack("<ffff", payload[1:])
            self._firmware.set_velocity((x, y, z, -clockwise))

    def _end_of_setpoints(self, payload: bytes) -> None:
        self._firmware.end_streaming()

    def _high_level(self, payload: bytes) -> None:
        if payload[0] == _HIGH_LEVEL_LAND:
            _, height, _, _, duration = struct.unpack("<Bff?f", payload[1:])
            self._firmware.land(height, duration)
        elif payload[0] == _HIGH_LEVEL_STOP:
            self._firmware.end_plan()

    def _external_position(self, payload: bytes) -> None:
        self._firmware.set_external_position(struct.unpack("<fff", payload), has_heading=False)

    def _localization(self, payload: bytes) -> None:
        if payload[0] == _EXTERNAL_POSE:
            self._firmware.set_external_position(struct.unpack("<7f", payload[1:])[:3], has_heading=True)

    def _state(self, payload: bytes) -> bytes | None:
        return struct.pack("<BH", _STATE_BITS | _ANSWER, self._firmware.status) if payload[0] == _STATE_BITS else None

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
        (6, 1): _localization,
        (7, 0): _setpoint,
        (7, 1): _end_of_setpoints,
        (8, 0): _high_level,
        (9, 0): _state,
        (9, 1): _supervisor,
        (13, 1): _version,
        (15, 0): _echo,
        (15, 1): _identity,
    }


def _table(request: bytes, kinds: dict[str, int]) -> bytes | None:
    """The answer to a request for a table's size and checksum, or for one of its entries."""
    if request[0] == _TABLE_SIZE:
        return struct.pack("<BHI", _TABLE_SIZE, len(kinds), zlib.crc32(" ".join(kinds).encode()))
    if request[0] != _TABLE_ITEM:
        return None
    name, kind = list(kinds.items())[struct.unpack("<H", request[1:])[0]]
    return request + bytes([kind]) + name.replace(".", "\0").encode() + b"\0"
