"""Reading text files as editors and spreadsheets save them."""

from pathlib import Path

import charset_normalizer

from flockopt.envs.scenarios.lint import warn
from flockopt.errors import ScenarioError

MAX_FILE_BYTES = 32 * 2**20
# A table of numbers says little about its encoding, and among all of them a rare one often fits better than UTF-8.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "cp1251", "cp932", "latin_1"]
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None})


def read_text(path: Path) -> str:
    """The file's text with plain spaces, minus signs and line ends.

    Keys and numbers are ASCII in every code page, so a wrong guess of one can only garble a description or a name.
    """
    try:
        if path.exists() and not path.is_file():
            raise ScenarioError(f"{path}: is not a file")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ScenarioError(f"{path}: is over the limit of {MAX_FILE_BYTES // 2**20} MiB; thin it out")
        decoded = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=100).best()
    except (OSError, ValueError) as error:
        raise ScenarioError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error
    if decoded is None or "\x00" in (text := str(decoded).rstrip("\x1a\x00")):
        raise ScenarioError(f"{path}: is not a text file; save it as plain text (TOML or CSV)")
    if not decoded.encoding.startswith(("ascii", "utf")):
        warn(f"{path}: was read as {decoded.encoding}; if a name comes out wrong, save it as UTF-8")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)
