"""What makes a training run the one that a checkpoint began."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flockopt.envs import Scenario, load_scenario
from flockopt.errors import InputError


def written_out(scenario: Scenario) -> dict[str, Any]:
    """A scenario's keys with its airframe named, since the default has changed and may again."""
    named = "airframe" in scenario.drones.model_fields_set
    return (scenario if named else load_scenario(scenario, airframe=scenario.drones.airframe)).to_dict()


def _on_stored_airframe(scenario: Scenario, stored: dict[str, Any]) -> Scenario:
    """`scenario` on the airframe that a run began with, unless it names its own. Runs of 0.1.0 name none."""
    airframe = stored.get("drones", {}).get("airframe", "ideal")
    if "airframe" in scenario.drones.model_fields_set or airframe == scenario.drones.airframe:
        return scenario
    warnings.warn(f"this run began on the airframe {airframe!r}, and goes on with it", stacklevel=1)
    return load_scenario(scenario, airframe=airframe)


def _same_scenario(stored: dict[str, Any], keys: dict[str, Any]) -> bool:
    if "airframe" not in stored.get("drones", {}):  # of 0.1.0, which had one airframe and one interpolation
        stored = stored | {"drones": stored.get("drones", {}) | {"airframe": "ideal"}}
        keys = keys | {"targets": [{k: v for k, v in t.items() if k != "interpolation"} for t in keys["targets"]]}
    return stored | {"format": 0} == keys | {"format": 0}


def resumed(first: dict[str, Any], now: dict[str, Any], scenarios: Sequence[Scenario], out: Path) -> list[Scenario]:
    """The scenarios to go on with, once it is clear that the choices `now` are those of the run's `first` command."""
    pairs = [(keys, _on_stored_airframe(s, keys)) for keys, s in zip(first["scenarios"], scenarios, strict=False)]
    same = {key: value == first.get(key) for key, value in now.items()}
    same["scenarios"] = len(scenarios) == len(first["scenarios"]) and all(
        _same_scenario(keys, written_out(scenario)) for keys, scenario in pairs
    )
    if changed := [key for key, alike in same.items() if not alike]:
        raise InputError(f"cannot resume {out} with other {' and '.join(changed)}; repeat the first command")
    return [scenario for _, scenario in pairs]
