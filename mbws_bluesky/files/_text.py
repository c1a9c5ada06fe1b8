"""Text files as people save them, and writes that never leave half a file."""

import codecs
import os
import re
import tomllib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 4 * 2**20

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:200]
    if head.count(0) > len(head) / 3:
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    # Byte by byte, since a file that two editors have saved may mix both encodings.
    return raw.decode("utf-8", errors="surrogateescape").translate(_WINDOWS)


def read_text(path: PathLike) -> str:
    """A file's text with ``\\n`` line ends, from UTF-8, -16, -32 or Windows' western code page."""
    with Path(path).open("rb") as file:
        raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for a text file. "
            "Is it the right file?"
        )
    try:
        text = _decode(raw).rstrip("\x1a")
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV, in UTF-8.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _hint(line: str) -> str:
    if "\\" in line:
        return " Write a Windows path in single quotes ('C:\\data') or with forward slashes."
    if re.search("[“”‘’]", line):
        return " Use straight quotes."
    if re.search(r"=\s*-?\d+,\d", line):
        return " Write decimals with a point."
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return " Write true and false in lower case."
    return ""


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a TOML file. Errors name the file and the line."""
    # Text pasted from a web page or a PDF brings look-alike spaces and minus signs along.
    text = re.sub(
        r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|[\xa0\u2212]""",
        lambda found: found[1] or (" " if found[0] == "\xa0" else "-"),
        read_text(path),
    )
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: its brackets nest too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        found = re.search(r"at line (\d+)", str(error))
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        reason = str(error).split(" (at ")[0]
        raise InputError(
            f"{path}, line {number}, is not valid TOML: {reason} in `{line[:100]}`.{_hint(line)}"
        ) from None
    for value in _strings(content):
        # Another script's code page, read as the western one, gives runs of accented letters.
        if re.search("[\xc0-\xff]{4}|\ufffd", value):
            raise InputError(f"{path}: {value[:100]!r} is garbled. Save the file as UTF-8.")
        # "C:\new\table.lut" is valid TOML, but holds a line break and a tab in place of a path.
        if re.search(r"[\b\t\f\r\n]\w", value) and re.search(r"^[A-Za-z]:|\w\.\w{3,4}\Z", value):
            raise InputError(
                f"{path}: a backslash in {value[:100]!r} was read as a control character."
                + _hint("\\")
            )
    return content


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a scratch file that takes the place of ``path`` once it is whole and on disk."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    # The end of the name tells a library the format. All of a long name might not fit.
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}-{target.name[-40:]}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
