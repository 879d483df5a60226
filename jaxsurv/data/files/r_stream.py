"""Parse R's serialisation with rdata, stepping over the objects that it would stop at.

None of them can be part of a table, but a workspace often holds some: any `glm` fit does. No
reader's public call gets past them, so rdata's parser is extended, and its version is bounded.
"""

import lzma
from pathlib import Path
from typing import Any

import pyarrow as pa
from rdata.parser import RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

from jaxsurv.data.files.options import attempt
from jaxsurv.errors import DataError

# R compresses its files without changing their suffix.
_CODECS = {b"\x1f\x8b": "gzip", b"BZ": "bz2", b"\x28\xb5": "zstd"}
# R's codes for the types of object.
_PAIRLIST, _CALL, _BYTE_CODE, _WEAK_REFERENCE, _RAW = 2, 6, 21, 23, 24
_WITH_ATTRIBUTES, _REPEAT, _REPEATED = (239, 240), 243, 244
_PACKAGE, _BASE_NAMESPACE, _UNBOUND = 248, 250, 252
_SKIPPED = (_BYTE_CODE, _WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND)
_HAS_ATTRIBUTES, _HAS_TAG = 512, 1024


def parse(file: Path) -> tuple[Any, bool]:
    """Give rdata's tree, and whether it is a workspace's.

    Compact vectors are left so: rdata cuts a falling sequence short, and spells out NA.
    """
    content = file.read_bytes()
    if content.startswith(b"\xfd7zXZ"):
        content = lzma.decompress(content)
    content = pa.input_stream(pa.py_buffer(content), _CODECS.get(content[:2])).read()
    workspace = content[:2] == b"RD" and content[4:5] == b"\n"
    stream = memoryview(content)[5 if workspace else 0 :]
    if stream[:2] == b"X\n":
        parser = _Parser(stream[2:], expand_altrep=False, altrep_constructor_dict={})
        return attempt(parser.parse_all), workspace
    if stream[:2] == b"A\n" and b"\n0x1" in content:
        raise DataError("It was saved with `ascii=NA`, which cannot be read. Save it without that.")
    extension = ".rda" if workspace else ".rds"
    return attempt(parse_data, content, expand_altrep=False, extension=extension), workspace


def _node(kind: str, value: Any = None, attributes: Any = None, tag: Any = None) -> Any:
    info = RObjectInfo(RObjectType[kind], False, False, False, 0, 0)
    return RObject(info, value, attributes, tag)


class _Parser(ParserXDR):
    def _next_type(self) -> int:
        flags = self.file.read(4)
        self.file.seek(-len(flags), 1)
        return flags[3]

    def parse_R_object(self, reference_list: Any = None, *_: Any, **__: Any) -> Any:
        references = [] if reference_list is None else reference_list
        kind = self._next_type()
        if kind == _PAIRLIST:
            return self._pairlist(references)
        if kind not in _SKIPPED:
            return super().parse_R_object(references)
        flags, stand_in = self.parse_int(), _node("RAW" if kind == _RAW else "NILVALUE")
        if kind == _RAW:
            self.file.read(self.parse_int())
        elif kind == _BYTE_CODE:
            self.parse_int()
            self._skip_code(references)
        elif kind == _PACKAGE:
            self.parse_int()
            for _name in range(self.parse_int()):
                self.parse_R_object(references)
        if kind in (_PACKAGE, _WEAK_REFERENCE):
            references.append(stand_in)
        if flags & _HAS_ATTRIBUTES:
            stand_in.attributes = self.parse_R_object(references)
        return stand_in

    def _pairlist(self, references: list[Any]) -> Any:
        """Without recursion, which a workspace of some hundred objects would exhaust."""
        cells = []
        while self._next_type() == _PAIRLIST:
            flags = self.parse_int()
            present = (flags & _HAS_ATTRIBUTES, flags & _HAS_TAG, True)
            cells.append([self.parse_R_object(references) if part else None for part in present])
        rest = self.parse_R_object(references)
        for attributes, tag, value in reversed(cells):
            rest = _node("LIST", (value, rest), attributes, tag)
        return rest

    def _skip_code(self, references: list[Any]) -> None:
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            if (kind := self.parse_int()) == _BYTE_CODE:
                self._skip_code(references)
            else:
                self._skip_constant(kind, references)

    def _skip_constant(self, kind: int, references: list[Any]) -> None:
        while kind in (_PAIRLIST, _CALL, _REPEATED, *_WITH_ATTRIBUTES):
            if kind == _REPEATED:
                self.parse_int()
                kind = self.parse_int()
            for _ in range(1 + (kind in _WITH_ATTRIBUTES)):  # the attributes, and the tag
                self.parse_R_object(references)
            self._skip_constant(self.parse_int(), references)
            kind = self.parse_int()
        if kind == _REPEAT:
            self.parse_int()
        else:
            self.parse_R_object(references)
