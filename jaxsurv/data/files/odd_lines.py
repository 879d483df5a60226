"""Mend the lines of a block that Arrow would refuse or misread, or say what is wrong with one."""

import re

from jaxsurv.data.files.layout import Layout
from jaxsurv.data.files.records import starts_with_hash


class BadLine(Exception):
    """Its arguments are the number of lines above it in the block, and the problem."""


def mend(text: str, layout: Layout) -> str:
    """Drop comments and empty rows, and part all fields by one delimiter."""
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    regular, pieces, at = _regular_rows(layout), [], 0
    while at < len(text):
        if rows := regular.match(text, at):
            pieces.append(rows[0])
            at = rows.end()
            continue
        record = layout.dialect.record_at(text, at)
        try:
            pieces.append(_rewritten(record, layout))
        except BadLine as error:
            raise BadLine(text.count("\n", 0, at), *error.args) from None
        at += len(record) + 1
    text = "".join(pieces)
    return _single_spaced(text) if layout.dialect.spaced and not layout.gaps else text


def open_quote(text: str) -> str:
    return f"opens a quote that is never closed: {text.splitlines()[0][:80]!r}. Close or delete it."


def _regular_rows(layout: Layout) -> re.Pattern[str]:
    """Match a run of rows with the right number of fields, each plainly quoted or not at all."""
    dialect, named = layout.dialect, layout.first + len(layout.names)
    if dialect.written != dialect.delimiter:
        return re.compile("(?!)")
    gap = re.escape(dialect.delimiter)
    field, margin = rf'(?:"(?:[^"]++|"")*+"|[^"{gap}\n]*+)', ""
    if dialect.spaced:
        field = r"""(?:"[^"\\]*+"|[^"'#\\ \t\n]++)"""
        if layout.gaps:
            field += "?"
        else:
            gap, margin = r"[ \t]++", r"[ \t]*+"
    comment = "# " if layout.hashed else "#"
    not_a_row = rf'[{re.escape(dialect.delimiter)} \t"\x1a]*+\n|[ \t]*+{comment}'
    row = rf"{margin}{field}(?:{gap}{field}){{{named - 1}}}(?:{gap} *+){{{layout.width - named}}}"
    return re.compile(rf"(?:(?!{not_a_row}){row}{margin}\n)++")


def _rewritten(record: str, layout: Layout) -> str:
    dialect, named = layout.dialect, layout.first + len(layout.names)
    if re.search(rf'\n(?:[^"]|"")*+"[^{re.escape(dialect.delimiter)} \t]', record):
        raise BadLine(open_quote(record))
    fields = _fields(record, layout)
    if not "".join(fields).strip(" \t\x1a\ufeff") or _is_comment(record, fields, layout):
        return ""
    if len(fields) != layout.width or "".join(fields[named:]).strip():
        cause = "or have an unquoted delimiter in a value"
        if dialect.spaced:
            cause = "have a blank for a missing value, or an unquoted space in a name or value"
        raise BadLine(
            f"has {len(fields)} fields where the header has {named}: {record[:80]!r}. "
            f"The file may be truncated, end in a note, {cause}. Correct or delete that row."
        )
    quoted = ('"' + field.replace('"', '""') + '"' for field in fields)
    return dialect.written.join(quoted) + "\n"


def _fields(record: str, layout: Layout) -> list[str]:
    fields = layout.dialect.fields(record)
    if layout.dialect.spaced and len(fields) > layout.width:
        return fields[: layout.width] if starts_with_hash(fields[layout.width]) else fields
    if layout.gaps and len(fields) < layout.width:
        single = layout.dialect.single_spaced(record)
        return single if len(single) == layout.width else fields
    return fields


def _is_comment(record: str, fields: list[str], layout: Layout) -> bool:
    """Raise where a line that starts with # could be either."""
    if not starts_with_hash(record):
        return False
    spaced, worded = layout.dialect.spaced, record.lstrip().startswith("# ")
    if layout.hashed and not worded:
        return False
    if len(fields) != layout.width or (spaced and worded):
        return True
    if (spaced or worded) and not re.search(r"\d", "".join(fields)):
        return True
    raise BadLine(
        "starts with # but has the fields of a row, so it may be a comment or a subject. Delete "
        "the line or the # to settle it."
    )


def _single_spaced(text: str) -> str:
    """Take out the spaces and tabs that line the columns up, but none between quotes."""
    pieces = text.split('"')
    unquoted = re.sub(r"[ \t]{2,}|\t", " ", '"'.join(pieces[::2]))
    pieces[::2] = unquoted.replace(" \n", "\n").replace("\n ", "\n").lstrip(" ").split('"')
    return '"'.join(pieces)
