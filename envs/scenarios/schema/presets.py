"""Presets: the sensing, latency, radio and autopilot of a real lab, laid under what a scenario says itself."""

from collections.abc import Mapping
from typing import Any

from flockopt.envs.scenarios.schema.fields import Table
from flockopt.errors import unknown

_ANY_LAB = {"drones": {"variation": 0.05}, "network": {"bandwidth": 6000.0}}
_MOCAP = {
    "position_noise": 0.0023,
    "target_noise": 0.0023,
    "velocity_noise": 0.011,
    "latency": 0.02,
    "target_velocity": "estimated",
}
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "mocap": {**_ANY_LAB, "conditions": _MOCAP},
    "crazyflie": {
        **_ANY_LAB,
        "drones": {**_ANY_LAB["drones"], "autopilot": "firmware"},
        "conditions": {**_MOCAP, "drag_rate": 0.39},
    },
    "lighthouse": {
        **_ANY_LAB,
        "conditions": {
            "position_noise": 0.004,
            "position_bias": 0.03,
            "target_noise": 0.004,
            "velocity_noise": 0.02,
            "latency": 0.035,
            "target_velocity": "estimated",
        },
    },
}


def check_preset(name: str) -> str:
    if name not in PRESETS:
        raise ValueError(unknown("preset", name, PRESETS))
    return name


def lay_under(settings: Table, tables: Mapping[str, Mapping[str, Any]]) -> None:
    """Fill in the keys that `settings` leaves out. They stay unset, so a stored scenario does not hold them."""
    for key, values in tables.items():
        table: Table = getattr(settings, key).model_copy()  # the caller's table may be part of another scenario
        vars(table).update({key: value for key, value in values.items() if key not in table.model_fields_set})
        vars(settings)[key] = table
