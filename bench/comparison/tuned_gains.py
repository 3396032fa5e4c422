"""The file that `tune` writes, and `benchmark` takes gains from."""

import json
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from flockopt.errors import InputError
from flockopt.files import check_format, write_text

FORMAT = 1
FILE_NAME = "gains.json"


def read_tuning(path: Path) -> dict[str, Any]:
    try:
        stored = dict(json.loads(path.read_text(encoding="utf-8-sig")))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"cannot read the gains in {path}: {error}") from error
    tables = stored.get("gains")
    if not isinstance(tables, dict) or not all(
        isinstance(table, dict) and all(isinstance(gains, dict) for gains in table.values())
        for table in tables.values()
    ):
        raise InputError(f"{path} holds no table of gains by scenario and controller, as flockopt tune writes it")
    check_format(path, stored.get("format"), FORMAT)
    return stored


def gains_table(found: Iterable[Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """The `gains` of these entries, by their `scenario` and `controller`."""
    table: dict[str, dict[str, Any]] = {}
    for entry in found:
        table.setdefault(entry["scenario"], {})[entry["controller"]] = entry["gains"]
    return table


def write_gains(path: Path, found: Iterable[Mapping[str, Any]], tuned_on: range) -> None:
    """The file without the trials that led to its gains."""
    stored = {"format": FORMAT, "gains": gains_table(found), "settings": {"seeds": [tuned_on[0], tuned_on[-1]]}}
    write_text(path, json.dumps(stored, indent=1))


class TunedGains:
    def __init__(self, path: str | Path, scored: range) -> None:
        """`path` is the file or its folder. Refuses to be `scored` on a seed that it was tuned on."""
        self._path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
        stored = read_tuning(self._path)
        self._gains: dict[str, dict[str, dict[str, Any]]] = stored["gains"]
        first, last = stored.get("settings", {}).get("seeds", (0, -1))
        if first < scored.stop and scored.start <= last:
            raise InputError(f"{self._path} was tuned on the seeds {first} to {last}; score it on others")
        if not stored.get("finished", True):
            warnings.warn(f"{self._path} is unfinished, so its methods have had unequal budgets", stacklevel=3)

    def of(self, scenario: str, controller: str) -> dict[str, Any]:
        """Those tuned in this scenario, or in the file's only one."""
        if scenario not in self._gains and len(self._gains) == 1:
            warnings.warn(f"{scenario} is flown with gains that were tuned in {next(iter(self._gains))}", stacklevel=4)
            (scenario,) = self._gains
        if controller not in self._gains.get(scenario, {}):
            warnings.warn(f"{self._path} lacks {controller} in {scenario}, which keeps its defaults", stacklevel=4)
        return self._gains.get(scenario, {}).get(controller, {})
