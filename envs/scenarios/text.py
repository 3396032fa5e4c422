"""Decoding text files the way editors and spreadsheets save them."""

import codecs
from pathlib import Path

from flockopt.errors import ScenarioError

MAX_FILE_BYTES = 32 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None})


def read_text(path: Path) -> str:
    """The file's text with plain spaces, minus signs and line ends.

    Bytes that are not Unicode are read as Windows-1252. Keys and numbers are ASCII in every
    code page, so a wrong guess can only garble a comment or a file name.
    """
    try:
        if path.exists() and not path.is_file():
            raise ScenarioError(f"{path}: is not a file")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ScenarioError(f"{path}: is over the limit of {MAX_FILE_BYTES // 2**20} MiB; thin it out")
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise ScenarioError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ScenarioError(f"{path}: is damaged {encoding.upper()} text; save it again as UTF-8") from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\x1a\x00")
    if "\x00" in text:
        raise ScenarioError(f"{path}: is not a text file; save it as plain text (TOML or CSV)")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)
