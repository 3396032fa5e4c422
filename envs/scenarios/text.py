"""Decoding text files the way editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from flockopt.envs.scenarios.lint import warn
from flockopt.errors import ScenarioError

MAX_FILE_BYTES = 32 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "euc_jp", "gbk", "cp949", "cp950"]
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None})


def read_text(path: Path) -> str:
    """The file's text with plain spaces, minus signs and line ends.

    The code page of bytes that are not Unicode is guessed, with a warning. Keys and numbers are
    ASCII in every code page, so a wrong guess can only garble a description or a name.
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
        data = data.removeprefix(codecs.BOM_UTF8)
        text = data.decode(encoding := _code_page(data), errors="replace")
        if "\x00" not in text:
            warn(f"{path}: is not UTF-8, and was read as {encoding}; if a name comes out wrong, save it as UTF-8")
    text = text.rstrip("\x1a\x00")
    if "\x00" in text:
        raise ScenarioError(f"{path}: is not a text file; save it as plain text (TOML or CSV)")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)


def _code_page(data: bytes) -> str:
    """Lone accented letters are too little to detect anything from, and are taken as Western."""
    if b"\x00" in data or not re.search(rb"[\x80-\xff]{3}|[\x80-\xff]\\|([\x80-\x9f][\x40-\xff]){2}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    telling = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    best = from_bytes(telling, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
