"""Reading a benchmark folder of flockopt 0.1.0, whose drone was the `ideal` airframe and had no planner."""

import json
from pathlib import Path
from typing import Any

from flockopt.bench.comparison.plan import Plan, conditions
from flockopt.controllers import list_controllers
from flockopt.envs import list_scenarios
from flockopt.envs.scenarios.loading import as_first_released
from flockopt.errors import InputError

NOTE = 'These episodes were flown by flockopt 0.1.0, on airframe = "ideal" and without a planner.'
_SCENARIOS = "airspace crowd directed escort forest gate lab lossy moving-obstacles open payload swap".split()  # noqa: SIM905
_CONTROLLERS = (  # noqa: SIM905
    "barrier adaptive-barrier central finite-time allocation projection graph-qp gradient-tracking directed-tracking "
    "admm consensus direct ppo sac"
).split()


def comparable(identity: dict[str, Any], stored: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Both identities without what an upgrade changes in the same command: defaults, built-ins and "all"."""
    asked = dict(identity)
    if list(asked["scenarios"]) == list_scenarios():
        asked["scenarios"] = {name: keys for name, keys in asked["scenarios"].items() if name in _SCENARIOS}
    if [name for name, _ in asked["controllers"]] == list_controllers():
        kept = {*_CONTROLLERS, *(name for name, _ in stored["controllers"])}
        asked["controllers"] = sorted(entry for entry in asked["controllers"] if entry[0] in kept)
        stored = stored | {"controllers": sorted(stored["controllers"])}
    return _without_defaults(asked), _without_defaults(stored)


def _without_defaults(identity: dict[str, Any]) -> dict[str, Any]:
    def plain(table: dict[str, Any]) -> dict[str, Any]:
        return {
            key: value
            for key, value in table.items()
            if key != "format" and (key.removeprefix("drones."), value) not in (("airframe", "ideal"), ("planar", True))
        }

    def content(keys: dict[str, Any]) -> str:
        keys = as_first_released(keys)
        return json.dumps(plain(keys) | {"drones": plain(keys["drones"])}, sort_keys=True)

    scenarios = {name: None if name in _SCENARIOS else content(keys) for name, keys in identity["scenarios"].items()}
    return identity | {
        "scenarios": scenarios,
        "settings": plain(identity["settings"]),
        "planner": bool(identity.get("planner")),
    }


def finished(
    folder: Path, stored: dict[str, Any], episodes: set[int], plan: Plan
) -> tuple[list[dict[str, Any]], list[str]]:
    """The label of every stored episode, and the pairings that were left out. An unfinished folder is refused."""
    seeds = range(stored["seeds"][0], stored["seeds"][1] + 1)
    cells = [
        {"scenario": scenario, "sweep": point, "controller": controller, "safety": safety, "planner": False}
        for scenario, point, controller in conditions(stored)
        for safety in stored["safety"]
    ]
    refused = []
    if len(episodes) != len(cells) * len(seeds):  # episodes are numbered without the pairings that were left out
        try:
            report = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
            flown, refused = {_pairing(entry) for entry in report["summary"]}, list(report["refused"])
        except (OSError, KeyError, TypeError, ValueError):
            flown, refused = {_pairing(cell.label) for cell in plan.cells}, plan.refused
        cells = [cell for cell in cells if _pairing(cell) in flown]
    if not episodes or episodes != set(range(len(cells) * len(seeds))):
        raise InputError(
            f"{folder} holds an unfinished benchmark of flockopt 0.1.0, which flew another drone and had no planner, "
            "so its episodes cannot be mixed with new ones; finish it with 0.1.0, or choose another folder"
        )
    return [cell | {"seed": seed} for cell in cells for seed in seeds], refused


def _pairing(label: dict[str, Any]) -> str:
    return json.dumps([label["scenario"], label["sweep"], label["controller"]])
