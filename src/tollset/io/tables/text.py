"""The one place that turns a file into text."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tollset.errors import InputError
from tollset.io.limits import MOST_BYTES
from tollset.io.tables.options import Reading

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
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


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16."""
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        return "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    return encoding


def read_text(path: Path, reading: Reading) -> str:
    """The text, with plain newlines and spaces."""
    data = read_bytes(path)
    encoding = marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        place = f"{path}, line {data.count(10, 0, error.start) + 1}"
        if encoding:
            raise InputError(f"{place}: not valid {encoding} text") from error
        text = _legacy(data, place, reading)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            f"{path}, line {line_of(text, text.index(chr(0)))}: this is not a text file"
        )
    if not text.isascii():
        text = re.sub("[\ufeff\u200b]", "", re.sub("[\xa0\u202f\u2009]", " ", text))
    return text


def _legacy(data: bytes, place: str, reading: Reading) -> str:
    if reading.encoding is None:
        reading.notes.append(
            f"{place}: not UTF-8, so read as Windows-1252. If names look wrong, set encoding."
        )
    try:
        return data.decode(reading.encoding or "cp1252")
    except (UnicodeError, LookupError) as error:
        if reading.encoding:
            raise InputError(f"{place}: cannot be read as {reading.encoding}: {error}") from error
        return data.decode("latin-1")


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1
