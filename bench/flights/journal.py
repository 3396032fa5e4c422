"""A rollout that is written as it is flown. `Rollout.load` reads it, however its writer ended.

After `MAGIC` come parts: a length in eight bytes, and an `.npz` archive of that length. A part has the rows that each
array has gained, and those texts that have changed. A part that is cut off or damaged ends the file.

Internal: `live` may use the names in `__all__`.
"""

import io
import os
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.arrays import Array

__all__ = ["Journal"]

MAGIC = b"flockopt journal 1\n"
_LENGTH_BYTES = 8


class Journal:
    """Writes to `path`. Arrays may only grow, along their first axis or by padding, and the rest may change."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._size = 0
        self._rows: dict[str, int] = {}
        self._texts: dict[str, Any] = {}

    def write(self, entries: Mapping[str, Any]) -> None:
        """Add what is new in `entries`, and wait until it is on the disk. After an error it may be called again."""
        arrays = {name: entry for name, entry in entries.items() if np.ndim(entry)}
        texts = {name: entry for name, entry in entries.items() if name not in arrays}
        part = {name: array[self._rows.get(name, 0) :] for name, array in arrays.items()}
        part |= {name: text for name, text in texts.items() if text != self._texts.get(name)}
        packed = io.BytesIO()
        np.savez(packed, allow_pickle=False, **part)
        with self._path.open("r+b" if self._size else "wb") as file:
            file.seek(self._size)
            file.write(
                (b"" if self._size else MAGIC) + packed.tell().to_bytes(_LENGTH_BYTES, "little") + packed.getvalue()
            )
            file.flush()
            os.fsync(file.fileno())
            self._size = file.tell()
        self._rows = {name: len(array) for name, array in arrays.items()}
        self._texts = texts


def is_journal(path: str | Path) -> bool:
    with suppress(OSError), Path(path).open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC
    return False


def as_archive(path: str | Path) -> bytes:
    """The `.npz` archive of all that the journal holds."""
    pieces: dict[str, list[Array]] = defaultdict(list)
    for part in _parts(path):
        for name, piece in part.items():
            pieces[name].append(piece)
    archive = io.BytesIO()
    np.savez(archive, allow_pickle=False, **{name: _joined(own) for name, own in pieces.items()})
    return archive.getvalue()


def _parts(path: str | Path) -> Iterator[dict[str, Array]]:
    content = io.BytesIO(Path(path).read_bytes()[len(MAGIC) :])
    with suppress(zipfile.BadZipFile, ValueError, EOFError, OverflowError):
        while length := int.from_bytes(content.read(_LENGTH_BYTES), "little"):
            with zipfile.ZipFile(io.BytesIO(content.read(length))) as part:
                if any(entry.file_size > length for entry in part.infolist()):  # no part is compressed
                    return
                yield {name[: -len(".npy")]: np.lib.format.read_array(part.open(name)) for name in part.namelist()}


def _joined(pieces: list[Array]) -> Array:
    last = pieces[-1]
    if not last.ndim:
        return last
    padding = (
        [(0, 0), *((0, most - own) for most, own in zip(last.shape[1:], piece.shape[1:], strict=True))]
        for piece in pieces
    )
    return np.concatenate(list(map(np.pad, pieces, padding)))
