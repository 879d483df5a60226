"""Cut text into records, and records into fields."""

import csv
import re
from collections.abc import Iterator

SHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!)"
# As in R's read.table, either quote may enclose a field, and a backslash escapes it.
_SPACED_FIELD = re.compile(
    r"""(?:"((?:[^"\\]|\\.|"")*+)"|'((?:[^'\\]|\\.)*+)')(?![^ \t])|([^ \t]+)""", re.S
)
_CLOSED = re.compile(rb'.*[A-Za-z0-9]"(?!")', re.S)
_HASH = re.compile(rf"(?!{SHEET_ERROR})\s*#")


def starts_with_hash(text: str) -> bool:
    """Tell what may be a comment, which a spreadsheet's ``#N/A`` is not."""
    return _HASH.match(text.lstrip()) is not None


class Dialect:
    """The rules of one delimiter. A space stands for any run of spaces and tabs."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter, self.spaced = delimiter, delimiter == " "
        self.written = delimiter if delimiter.isascii() else ","  # Arrow takes one byte
        before = r" \t" if self.spaced else re.escape(delimiter)
        inside = r'[^"\\]++|\\.|""' if self.spaced else '[^"]++|""'
        # A quote opens a field only at the field's start; elsewhere it is inches or seconds.
        start = rf"(?:(?<![^{before}\n])|(?<=[{before}] ))"
        quotes = rf'{start}"(?:{inside})*+"|(?!{start})"'
        self._record = re.compile(rf'[ \t]*# [^\n]*+\n|(?:[^"\n]++|{quotes})*+\n', re.S)
        self._field = re.compile(rf'[{before}](?: *+"((?:{inside})*+)")?([^{before}]*+)')
        self._records = re.compile(f"(?:{self._record.pattern})++", re.S)

    def whole_records(self, block: bytes) -> int:
        """Give the length of the block up to its last line end that is outside quotes."""
        end = block.rfind(b"\n") + 1
        end = block.rfind(b"\r", end, -1) + 1 or end
        if b'"' not in block:
            return end
        # Past a lone quote that follows a letter or a digit, no quote is open. So start there.
        closed = _CLOSED.match(block, 0, end)
        for start in (closed.end(), 0) if closed else (0,):
            tail = block[start:end].decode(errors="surrogateescape").replace("\r", "\n")
            if records := self._records.match(tail):
                return start + len(records[0].encode(errors="surrogateescape"))
        return 0

    def record_at(self, text: str, at: int) -> str:
        """Give the record that starts here, without its line end. An open quote takes one line."""
        record = self._record.match(text, at)
        return text[at : record.end() - 1 if record else text.index("\n", at)]

    def records(self, text: str) -> Iterator[tuple[int, str]]:
        """Yield each record, and how many lines lie above it."""
        at = line = 0
        while at < len(text):
            record = self.record_at(text, at)
            yield line, record
            at, line = at + len(record) + 1, line + record.count("\n") + 1

    def fields(self, record: str) -> list[str]:
        if not self.spaced:
            if '"' not in record:
                return record.split(self.delimiter)
            parts = self._field.findall(self.delimiter + record)
            return [quoted.replace('""', '"') + bare for quoted, bare in parts]
        fields: list[str] = []
        for double, single, bare in _SPACED_FIELD.findall(record):
            if bare == "#" and fields:
                break
            fields.append(bare or re.sub(r'\\(["\'\\])|"(")', r"\1\2", double or single))
        return fields

    @staticmethod
    def single_spaced(record: str) -> list[str]:
        """Split at every space, so that two in a row enclose an empty field."""
        return next(csv.reader([record], delimiter=" "))
