"""The one place that turns a file into text."""

import gzip
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from tollset.errors import InputError
from tollset.tables.limits import MOST_BYTES
from tollset.tables.options import Reading

# Those that a file shows by itself, and those that are tried unless the user names one.
MARKED, PRESUMED = ["utf_8", "utf_16", "utf_32"], ["cp1252", "latin_1", "utf_16_le", "utf_16_be"]
CHUNK = 2**24


def require_file(path: Path) -> None:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    except (OSError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{path}: {error}") from None


@contextmanager
def unpacking(path: Path) -> Iterator[Any]:
    """The file as a stream of bytes, unpacked if it is gzipped."""
    require_file(path)
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield gzip.GzipFile(fileobj=file) if packed else file
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {error}") from error


def read_bytes(path: Path) -> bytes:
    with unpacking(path) as stream:
        packed = isinstance(stream, gzip.GzipFile)
        size = 0 if packed else path.stat().st_size
        # Measure first, so that a file that never ends costs no memory.
        while packed and size <= MOST_BYTES and (chunk := stream.read(CHUNK)):
            size += len(chunk)
        if size > MOST_BYTES:
            raise InputError(f"{path}: larger than the limit of {MOST_BYTES:,} bytes")
        stream.seek(0)
        return bytes(stream.read())


def read_text(path: Path, reading: Reading) -> str:
    """The text, with plain newlines and spaces."""
    encodings = MARKED + ([reading.encoding] if reading.encoding else PRESUMED)
    # A table of numbers is no prose, so no reading is too messy to count.
    valid = from_bytes(
        read_bytes(path), threshold=math.inf, cp_isolation=encodings, preemptive_behaviour=False
    )
    # Nothing else is valid Unicode by chance, but for the zero bytes of UTF-16.
    found = next(
        (m for m in valid if m.encoding in MARKED and "\0" not in str(m)[:99]), valid.best()
    )
    if found is None:
        raise InputError(f"{path}: cannot be read as {reading.encoding or 'text'}: set encoding")
    if not reading.encoding and found.encoding not in MARKED:
        reading.log.notes.append(
            f"{path}: not UTF-8, so read as {found.encoding}. If names look wrong, set encoding."
        )
    text = str(found)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            f"{path}, line {line_of(text, text.index(chr(0)))}: this is not a text file"
        )
    if not text.isascii():
        text = re.sub("[\ufeff\u200b]", "", re.sub("[\xa0\u202f\u2009]", " ", text))
    return text


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
