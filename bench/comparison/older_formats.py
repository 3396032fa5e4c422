"""Reading the benchmark folders of flockopt 0.1.0 (format 1) and 0.2.0 (format 2). They get no new episodes."""

import hashlib
import itertools
import json
from pathlib import Path
from typing import Any, NamedTuple

from flockopt.bench.comparison.jobs import Reference
from flockopt.bench.comparison.plan import Plan, sweep_points
from flockopt.controllers import list_controllers
from flockopt.envs import list_scenarios
from flockopt.envs.scenarios.loading import as_first_released
from flockopt.errors import InputError

_LABEL = ("scenario", "sweep", "controller", "safety", "planner")


class Release(NamedTuple):
    version: str
    note: str
    scenarios: str
    """The built-in ones, which is what "all" meant."""
    controllers: str


_FIRST = Release(
    "0.1.0",
    'These episodes were flown by flockopt 0.1.0, on airframe = "ideal" and without a planner.',
    "airspace crowd directed escort forest gate lab lossy moving-obstacles open payload swap",
    "barrier adaptive-barrier central finite-time allocation projection graph-qp gradient-tracking directed-tracking "
    "admm consensus direct ppo sac",
)
_SECOND = Release(
    "0.2.0",
    "These episodes were flown by flockopt 0.2.0, with the controllers and scenarios of that version.",
    f"{_FIRST.scenarios} corridor doorway fenced maze pocket pursuit silent thicket unequal",
    f"{_FIRST.controllers} identical-hessian dmpc orca",
)
RELEASES = {1: _FIRST, 2: _SECOND}


def comparable(asked: dict[str, Any], stored: dict[str, Any], plan: Plan) -> tuple[dict[str, Any], dict[str, Any]]:
    """Both identities without what an upgrade changes in the same command: defaults, built-ins, digests and "all"."""
    release = RELEASES[stored["format"]]
    asked = dict(asked)
    if list(asked["scenarios"]) == list_scenarios():
        kept = {*release.scenarios.split(), *stored["scenarios"]}
        asked["scenarios"] = {name: keys for name, keys in asked["scenarios"].items() if name in kept}
    if [name for name, _ in asked["controllers"]] == list_controllers():
        kept = {*release.controllers.split(), *(name for name, _ in stored["controllers"])}
        asked["controllers"] = sorted(entry for entry in asked["controllers"] if entry[0] in kept)
        stored = stored | {"controllers": sorted(stored["controllers"])}
    digests = dict(stored["controllers"])
    asked["controllers"] = [[name, _as_stored(name, own, digests, plan)] for name, own in asked["controllers"]]
    return _without_defaults(asked, release), _without_defaults(stored | {"code": asked["code"]}, release)


def _as_stored(label: str, digest: str, stored: dict[str, str], plan: Plan) -> str:
    """These formats keep the digest of a controller's file alone, and none of an installed one."""
    reference = next((cell.job.controller for cell in plan.cells if cell.label["controller"] == label), None)
    if not isinstance(reference, Reference):
        return digest
    path = plan.serializer.objects[reference].path
    if path is None or not stored.get(label):
        return stored.get(label, digest)
    return digest.replace(reference.digest, hashlib.sha256(path.read_bytes()).hexdigest())


def _without_defaults(identity: dict[str, Any], release: Release) -> dict[str, Any]:
    built_in = release.scenarios.split()
    if release is not _FIRST:
        scenarios = {name: None if name in built_in else keys for name, keys in identity["scenarios"].items()}
        return identity | {"scenarios": scenarios}

    def plain(table: dict[str, Any]) -> dict[str, Any]:
        return {
            key: value
            for key, value in table.items()
            if key != "format" and (key.removeprefix("drones."), value) not in (("airframe", "ideal"), ("planar", True))
        }

    def content(keys: dict[str, Any]) -> str:
        keys = as_first_released(keys)
        return json.dumps(plain(keys) | {"drones": plain(keys["drones"])}, sort_keys=True)

    return identity | {
        "scenarios": {name: None if name in built_in else content(k) for name, k in identity["scenarios"].items()},
        "settings": plain(identity["settings"]),
        "planner": bool(identity.get("planner")),
    }


def cells_of(folder: Path, stored: dict[str, Any], episodes: set[int], plan: Plan | None) -> dict[str, Any]:
    """The `cells` and `refused` that settings.json lacks in these formats. An unfinished folder is refused."""
    seeds = stored["seeds"][1] + 1 - stored["seeds"][0]
    cells = _all_cells(stored)
    refused = []
    # Episodes are numbered without the pairings that were left out.
    if stored["format"] > 1 or len(episodes) != len(cells) * seeds:
        try:
            report = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
            flown = {_cell_key(entry): entry.get("planner", False) for entry in report["summary"]}
            refused = list(report["refused"])
        except (OSError, KeyError, TypeError, ValueError):
            flown = {_cell_key(cell.label): cell.label["planner"] for cell in plan.cells} if plan else {}
            refused = plan.refused if plan else []
        cells = [
            cell | {"planner": stored["format"] > 1 and flown[_cell_key(cell)]}
            for cell in cells
            if _cell_key(cell) in flown
        ]
    if not episodes or episodes != set(range(len(cells) * seeds)):
        version = RELEASES[stored["format"]].version
        raise InputError(
            f"{folder} holds an unfinished benchmark of flockopt {version}, whose episodes cannot be mixed with "
            f"those of this version; finish it with {version}, or choose another folder"
        )
    return {"cells": cells, "refused": refused}


def _all_cells(stored: dict[str, Any]) -> list[dict[str, Any]]:
    controllers = [name for name, _ in stored["controllers"]]
    axes = (stored["scenarios"], sweep_points(stored["sweep"]), controllers, stored["safety"], [False])
    return [dict(zip(_LABEL, values, strict=True)) for values in itertools.product(*axes)]


def _cell_key(label: dict[str, Any]) -> str:
    return json.dumps([label["scenario"], label["sweep"], label["controller"], label["safety"]])
