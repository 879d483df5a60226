"""Cut text into records, and records into fields."""

import csv
import re
from collections.abc import Iterator

SHEET_ERROR = r"#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!)"
# As in R's read.table, either quote may enclose a field, and a backslash escapes it.
_SPACED_FIELD = re.compile(
    r"""(?:"((?:[^"\\]|\\.|"")*+)"|'((?:[^'\\]|\\.)*+)')(?![^ \t])|([^ \t]+)""", re.S
)
_HASH = re.compile(rf"(?!{SHEET_ERROR})\s*#")


def starts_with_hash(text: str) -> bool:
    """Tell what may be a comment, which a spreadsheet's ``#N/A`` is not."""
    return _HASH.match(text.lstrip()) is not None


class Dialect:
    """The rules of one delimiter. A space stands for any run of spaces and tabs."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter, self.spaced = delimiter, delimiter == " "
        before = r" \t" if self.spaced else re.escape(delimiter)
        inside = r'[^"\\]++|\\.|""' if self.spaced else '[^"]++|""'
        # A quote opens a field only at the field's start; elsewhere it is inches or seconds.
        start = rf"(?:(?<![^{before}\n])|(?<=[{before}] ))"
        quotes = rf'{start}"(?:{inside})*+"|(?!{start})"'
        self._closed = re.compile(rf'(?:[^"]++|{quotes})*+', re.S)
        self._record = re.compile(rf'[ \t]*# [^\n]*+\n|(?:[^"\n]++|{quotes})*+\n', re.S)

    def whole_records(self, text: str) -> int:
        """Give the length of the text up to its last line end that is outside quotes."""
        end = text.rfind("\n") + 1
        if '"' not in text or self._closed.fullmatch(text, 0, end):
            return end
        at = 0
        while record := self._record.match(text, at):
            at = record.end()
        return at

    def records(self, text: str) -> Iterator[tuple[int, str]]:
        """Yield each record, and how many lines lie above it. An open quote takes one line."""
        at = line = 0
        while at < len(text):
            record = self._record.match(text, at)
            end = record.end() if record else text.find("\n", at) + 1 or len(text)
            yield line, text[at:end].removesuffix("\n")
            at, line = end, line + text.count("\n", at, end)

    def fields(self, record: str) -> list[str]:
        if not self.spaced:
            if '"' not in record:
                return record.split(self.delimiter)
            return next(csv.reader([record], delimiter=self.delimiter, skipinitialspace=True))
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
