"""A benchmark's folder: its settings, and a journal of finished episodes that survives a kill."""

import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flockopt.bench._versions import versions
from flockopt.bench.comparison import older_formats
from flockopt.bench.comparison.plan import Plan
from flockopt.bench.comparison.references import references_in
from flockopt.errors import InputError
from flockopt.files import check_format, check_writable, write_text

FORMAT = 3


class Folder:
    """What a folder holds. Reading it needs none of the user's code, and changes nothing."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path = path
        self.settings = settings
        self.outcomes: dict[int, dict[str, Any]] = {}
        """By episode: its metrics, or its `error`."""
        self.thumbnails: dict[int, dict[str, Any]] = {}
        """Of the typical and the worst episode of each batch."""
        self._journal = path / "episodes.jsonl"
        self._keep(self._read())

    @property
    def older_release(self) -> older_formats.Release | None:
        return older_formats.RELEASES.get(self.settings["format"])

    @property
    def seeds(self) -> range:
        return range(self.settings["seeds"][0], self.settings["seeds"][1] + 1)

    @property
    def size(self) -> int:
        """How many episodes the whole benchmark has."""
        return len(self.settings["cells"]) * len(self.seeds)

    def finished(self) -> set[int]:
        """The episodes that were flown without an error."""
        return {episode for episode, outcome in self.outcomes.items() if "error" not in outcome}

    def rows(self) -> list[dict[str, Any]]:
        """Each stored episode with its label, in order."""
        seeds = self.seeds
        return [
            self.settings["cells"][episode // len(seeds)] | {"seed": seeds[episode % len(seeds)]} | outcome
            for episode, outcome in sorted(self.outcomes.items())
        ]

    def find_cells(self, plan: Plan | None) -> None:
        """Complete the settings of an older format."""
        if self.older_release:
            self.settings |= older_formats.cells_of(self.path, self.settings, set(self.outcomes), plan)

    def _keep(self, outcomes: dict[int, dict[str, Any]]) -> None:
        for episode, outcome in outcomes.items():
            if "sketch" in outcome:
                self.thumbnails[episode] = outcome.pop("sketch")
        self.outcomes |= outcomes

    def _read(self) -> dict[int, dict[str, Any]]:
        """A later line replaces an earlier one. Half a line, which a kill in mid-write leaves, is left out."""
        data = self._journal.read_bytes() if self._journal.exists() else b""
        self._whole_length = data.rfind(b"\n") + 1
        try:
            entries = [json.loads(line) for line in data[: self._whole_length].splitlines()]
            return {e["episode"]: {key: e[key] for key in e if key not in ("format", "episode")} for e in entries}
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self._journal} is damaged: {error}") from error


def read_folder(path: Path) -> Folder:
    folder = Folder(path, _read_settings(path / "settings.json"))
    try:
        folder.find_cells(None)
        folder.rows()
    except (IndexError, KeyError, TypeError) as error:
        raise InputError(f"{path / 'settings.json'} is damaged: {error!r}") from error
    return folder


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        stored = dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from error
    check_format(path, stored.get("format"), FORMAT)
    return stored


class Store(Folder):
    """A folder that this process has locked for the benchmark `plan`."""

    def __init__(self, path: Path, plan: Plan) -> None:
        self._lock = lock_folder(path)
        try:
            asked = _settings_of(plan)
            super().__init__(path, _stored_or_new(path, asked))
            self._claim(asked, plan)
        except BaseException:
            self.close()
            raise

    def add(self, outcomes: dict[int, dict[str, Any]]) -> None:
        lines = "".join(json.dumps({"format": FORMAT, "episode": e, **o}) + "\n" for e, o in outcomes.items())
        with self._journal.open("ab") as file:
            file.truncate(self._whole_length)
            self._whole_length += file.write(lines.encode())
            file.flush()
            os.fsync(file.fileno())
        self._keep(outcomes)

    def close(self) -> None:
        self._lock.close()

    def check_can_fly(self, plan: Plan) -> None:
        asked = _settings_of(plan)
        if any(self.settings[key] != asked[key] for key in ("versions", "cells")):
            raise InputError(
                f"{self.path} was begun with other package versions; finish it with those, or choose another folder. "
                "bench.Results.load opens it as it is"
            )

    def _claim(self, asked: dict[str, Any], plan: Plan) -> None:
        stored = self.settings
        try:
            if self.older_release:
                asked, stored = older_formats.comparable(asked, stored, plan)
            # Compared as text, because episodes are numbered in the order of these entries.
            changed = [key for key in plan.identity if json.dumps(stored.get(key)) != json.dumps(asked[key])]
            edited = _edited(asked, stored) if set(changed) <= {"controllers", "code"} else []
            if changed and not self.older_release and self._nothing_rests_on(edited, asked, plan):
                self.settings = _write_settings(self.path, asked | {"versions": stored["versions"]})
            elif edited:
                raise InputError(
                    f"{self.path} holds a benchmark with other settings: the code or data of {', '.join(edited)} has "
                    "changed since those episodes were flown. Choose another folder, or delete this one"
                )
            elif changed:
                raise InputError(
                    f"{self.path} holds a benchmark with other settings ({', '.join(changed)} differ); "
                    "repeat its command to resume it, or choose another folder"
                )
            self.find_cells(plan)
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self.path / 'settings.json'} is damaged: {error!r}") from error

    def _nothing_rests_on(self, edited: list[str], asked: dict[str, Any], plan: Plan) -> bool:
        """Whether the edited code has finished no episode, as when it was mended because all of them raised."""
        if not edited or asked["cells"] != self.settings["cells"]:
            return False
        finished = self.finished()
        for c, cell in enumerate(plan.cells):
            used = {cell.label["controller"], *(reference.label for reference in references_in(cell.job))}
            if used.intersection(edited) and not finished.isdisjoint(plan.episodes_of(c)):
                return False
        return True


def lock_folder(path: Path) -> ExitStack:
    """Holds the folder until it is closed."""
    check_writable(path / "episodes.jsonl")
    held = ExitStack()
    try:
        held.enter_context(FileLock(path / ".lock", timeout=0))
    except Timeout:
        raise InputError(f"another benchmark is writing to {path}; wait for it, or choose another folder") from None
    return held


def _settings_of(plan: Plan) -> dict[str, Any]:
    cells = {"cells": [cell.label for cell in plan.cells], "refused": plan.refused}
    return json.loads(json.dumps({"format": FORMAT, "versions": versions(), **plan.identity, **cells}))


def _stored_or_new(path: Path, asked: dict[str, Any]) -> dict[str, Any]:
    if (path / "settings.json").exists():
        return _read_settings(path / "settings.json")
    if any((path / name).exists() for name in ("episodes.jsonl", "episodes.csv", "report.html")):
        raise InputError(f"{path} holds results without their settings.json; choose another folder")
    return _write_settings(path, asked)


def _write_settings(path: Path, settings: dict[str, Any]) -> dict[str, Any]:
    write_text(path / "settings.json", json.dumps(settings, indent=1))
    return settings


def _edited(asked: dict[str, Any], stored: dict[str, Any]) -> list[str]:
    """The labels whose digests differ, if the labels themselves are the same."""
    now, before = ([*each["controllers"], *each["code"].items()] for each in (asked, stored))
    if [label for label, _ in now] != [label for label, _ in before]:
        return []
    return list(dict.fromkeys(label for (label, new), (_, old) in zip(now, before, strict=True) if new != old))
