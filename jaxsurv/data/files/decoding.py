"""From a file's bytes to its text: compression and encoding."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from jaxsurv.errors import DataError, warn

COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zstd", ".lz4", ".br")
_ARROW_CODECS = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_bytes(path: Path) -> Any:
    """Open a file, decompressed. Only Brotli has no signature, and is told by name."""
    with path.open("rb") as file:
        head = file.read(10)
    if head.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if re.fullmatch(rb"BZh\d(1AY&SY|\x17rE8P\x90)", head):
        return bz2.open(path)
    if head.startswith(b"\xfd7zXZ\0"):
        return lzma.open(path)
    codec = "brotli" if path.suffix.lower() == ".br" else _ARROW_CODECS.get(head[:4])
    return io.BufferedReader(pa.input_stream(str(path), codec)) if codec else path.open("rb")


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[IO[str]]:
    try:
        with io.TextIOWrapper(open_bytes(path), encoding) as file:
            yield file
    except UnicodeError:
        raise DataError(
            f"Line {_first_bad_line(path, encoding):,} is not {encoding} text. "
            "State the file's encoding with `encoding=`."
        ) from None


def find_encoding(path: Path) -> str:
    with open_bytes(path) as file:
        head = file.read(1 << 20)
        if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
            return marked
        for order, zeros in (("le", head[1::2]), ("be", head[::2])):
            if zeros.count(0) > len(zeros) / 2:
                return f"utf-16-{order}"
        if b"\0" in head:
            raise DataError("This is not a text file, nor a known binary format. Export it as CSV.")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for part in itertools.chain([head], iter(lambda: file.read(1 << 22), b"")):
                decoder.decode(part)
        except UnicodeDecodeError as error:
            line = _first_bad_line(path, "utf-8")
            # Western text has lone accented letters; runs of them mean another script, or UTF-8.
            if re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", error.object):
                raise DataError(
                    f"Line {line:,} is not UTF-8, nor is the file Western European text. State its "
                    "code page with `encoding=`, such as cp1251 or cp932."
                ) from None
            warn(
                f"{path} is not UTF-8 (see line {line:,}), so it is read as cp1252. If labels look "
                "wrong, set `encoding=`."
            )
            return "cp1252"
    return "utf-8"


def _first_bad_line(path: Path, encoding: str) -> int:
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    line = 1
    with open_bytes(path) as file:
        while part := file.read(1 << 14):
            state = decoder.getstate()
            try:
                line += decoder.decode(part).count("\n")
            except UnicodeError:
                decoder.setstate(state)
                break
    for byte in part:
        try:
            line += decoder.decode(bytes([byte])).count("\n")
        except UnicodeError:
            break
    return line
