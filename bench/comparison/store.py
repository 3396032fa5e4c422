"""A benchmark's folder: its settings, and a journal of finished episodes that survives a kill."""

import json
import os
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flockopt.bench._versions import versions
from flockopt.bench.comparison import format_1
from flockopt.errors import InputError
from flockopt.files import check_format, check_writable, write_text

FORMAT = 2


class Store:
    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self._journal = check_writable(folder / "episodes.jsonl")
        self._lock = FileLock(folder / ".lock")
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"another benchmark is writing to {folder}; wait for it, or choose another folder"
            ) from None
        try:
            self.settings = self._claim(folder, identity)
            self.outcomes: dict[int, dict[str, Any]] = {}
            self.sketches: dict[int, dict[str, Any]] = {}
            """Of the typical and the worst episode of each batch."""
            self._keep(self._read())
        except BaseException:
            self.close()
            raise

    def add(self, outcomes: dict[int, dict[str, Any]]) -> None:
        with self._journal.open("a", encoding="utf-8") as file:
            file.write("".join(json.dumps({"format": FORMAT, "episode": e, **o}) + "\n" for e, o in outcomes.items()))
            file.flush()
            os.fsync(file.fileno())
        self._keep(outcomes)

    def close(self) -> None:
        self._lock.release()

    def _keep(self, outcomes: dict[int, dict[str, Any]]) -> None:
        self.sketches |= {
            episode: outcome.pop("sketch") for episode, outcome in outcomes.items() if "sketch" in outcome
        }
        self.outcomes |= outcomes

    def _claim(self, folder: Path, identity: dict[str, Any]) -> dict[str, Any]:
        path = folder / "settings.json"
        try:
            settings = json.loads(json.dumps({"format": FORMAT, "versions": versions(), **identity}))
        except TypeError as error:
            raise InputError(f"a benchmark's settings must be plain numbers, text and lists: {error}") from error
        if not path.exists():
            if any((folder / name).exists() for name in ("episodes.jsonl", "episodes.csv", "report.html")):
                raise InputError(f"{folder} holds results without their settings.json; choose another folder")
            write_text(path, json.dumps(settings, indent=1))
            return settings
        try:
            stored = dict(json.loads(path.read_text(encoding="utf-8")))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"cannot read {path}: {error}") from error
        check_format(path, stored.get("format"), FORMAT)
        try:
            asked, found = format_1.comparable(settings, stored) if stored["format"] == 1 else (settings, stored)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from error
        # Compared as text, because episodes are numbered in the order of these entries.
        if changed := [key for key in identity if json.dumps(found.get(key)) != json.dumps(asked[key])]:
            raise InputError(
                f"{folder} holds a benchmark with other settings ({', '.join(changed)} differ); "
                "repeat its command to resume it, or choose another folder"
            )
        return stored

    def _read(self) -> dict[int, dict[str, Any]]:
        data = self._journal.read_bytes() if self._journal.exists() else b""
        whole = data[: data.rfind(b"\n") + 1]
        if whole != data:  # a kill in mid-write leaves half a line; that episode is flown again
            os.truncate(self._journal, len(whole))
        try:
            entries = [json.loads(line) for line in whole.splitlines()]
            return {e["episode"]: {key: e[key] for key in e if key not in ("format", "episode")} for e in entries}
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self._journal} is damaged: {error}") from error
