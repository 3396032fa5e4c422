"""Writing a flight to its file while it is flown, on a thread that nothing waits for."""

import tempfile
import threading
import warnings
from collections.abc import Callable
from pathlib import Path

from flockopt.bench import Rollout
from flockopt.bench.flights.journal import Journal
from flockopt.errors import InputError

PERIOD = 0.5  # s between two writes


class Recorder:
    """Keeps `path` up to date with what `so_far` returns. If that fails, it tells `failed` why, and tries on."""

    def __init__(self, path: Path, so_far: Callable[[], Rollout | None], failed: Callable[[str], None]) -> None:
        self._path = path
        self._so_far = so_far
        self._failed = failed
        self._journal = Journal(path)
        self._has_scenario = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, name="recorder", daemon=True)
        self._thread.start()

    def close(self, whole: Callable[[], Rollout | None]) -> Path | None:
        """Replace the journal by the ordinary file of the `whole` flight. Returns where that is, if there is one."""
        self._closing.set()
        self._thread.join()
        self._write()
        if (rollout := whole()) is None:
            return None
        try:
            rollout.save(self._path)
        except InputError as error:
            elsewhere = Path(tempfile.mkdtemp(prefix="flockopt-"), self._path.name)
            rollout.save(elsewhere)
            warnings.warn(f"{error}. The flight is in {elsewhere} instead", stacklevel=2)
            return elsewhere
        return self._path

    def _keep_writing(self) -> None:
        while not self._closing.wait(PERIOD):
            self._write()

    def _write(self) -> None:
        try:
            if (rollout := self._so_far()) is not None:
                self._journal.write(rollout._entries(with_scenario=not self._has_scenario))
                self._has_scenario = True
        except Exception as error:
            self._failed(f"cannot write {self._path}: {getattr(error, 'strerror', None) or error}")
