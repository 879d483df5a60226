"""From a file's bytes to its text: compression by suffix, and UTF-8 unless stated otherwise."""

import io
import lzma
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxsurv.errors import DataError

_ARROW_CODECS = {
    ".gz": "gzip",
    ".bz2": "bz2",
    ".zst": "zstd",
    ".zstd": "zstd",
    ".lz4": "lz4",
    ".br": "brotli",
}
OTHER_ENCODING = (
    'State the file\'s `encoding=`, such as "cp1252" for Excel\'s CSV or "utf-16" for its Unicode '
    "text. A compressed file needs its suffix, such as .gz."
)


def uncompressed(path: Path) -> Path:
    """Give the name without the suffix of its compression."""
    return path.with_suffix("") if path.suffix.lower() in (*_ARROW_CODECS, ".xz") else path


def open_bytes(path: Path) -> Any:
    suffix = path.suffix.lower()
    source = lzma.open(path) if suffix == ".xz" else str(path)  # noqa: SIM115
    return pa.input_stream(source, _ARROW_CODECS.get(suffix))


@contextmanager
def open_utf8(path: Path, encoding: str) -> Iterator[Any]:
    """Open a text file as a stream of UTF-8 bytes, and name the line that cannot be decoded."""
    try:
        with open_bytes(path) as raw:
            yield pa.transcoding_input_stream(raw, encoding, "utf-8")
    except UnicodeError:
        with io.TextIOWrapper(open_bytes(path), encoding, errors="replace") as lines:
            line = next((number for number, text in enumerate(lines, 1) if "\ufffd" in text), 1)
        raise DataError(f"Line {line:,} is not {encoding} text. {OTHER_ENCODING}") from None
