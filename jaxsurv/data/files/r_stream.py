"""Parse R's serialisation with rdata, stepping over the objects that it would stop at.

None of them can be part of a table, but a workspace often holds some.
"""

from typing import Any

# R's codes for the types of object.
_PAIRLIST, _CALL, _BYTE_CODE, _WEAK_REFERENCE, _RAW = 2, 6, 21, 23, 24
_WITH_ATTRIBUTES, _REPEAT, _REPEATED = (239, 240), 243, 244
_PACKAGE, _BASE_NAMESPACE, _UNBOUND = 248, 250, 252
_SKIPPED = (_BYTE_CODE, _WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND)
_HAS_ATTRIBUTES, _HAS_TAG = 512, 1024


def parse(content: bytes, workspace: bool) -> Any:
    """Compact vectors are left so: rdata cuts a falling sequence short, and spells out NA."""
    from rdata.parser import parse_data

    stream = memoryview(content)[5 * workspace :]
    try:
        from rdata.parser._xdr import ParserXDR as base
    except ImportError:  # it is private, and may move
        base = None  # type: ignore[assignment, misc]
    if base is None or stream[:2] != b"X\n":
        return parse_data(content, expand_altrep=False, extension=".rda" if workspace else ".rds")
    extended = type("Parser", (_Skipping, base), {})
    parser = extended(stream[2:], expand_altrep=False, altrep_constructor_dict={})
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed


def _node(kind: str, value: Any = None, attributes: Any = None, tag: Any = None) -> Any:
    from rdata.parser import RObject, RObjectInfo, RObjectType

    info = RObjectInfo(RObjectType[kind], False, False, False, 0, 0)
    return RObject(info, value, attributes, tag)


class _Skipping:
    file: Any
    parse_int: Any

    def _next_type(self) -> int:
        flags = self.file.read(4)
        self.file.seek(-len(flags), 1)
        return flags[3]

    def parse_R_object(self, references: Any = None, *_: object, **__: object) -> Any:
        references, kind = [] if references is None else references, self._next_type()
        if kind == _PAIRLIST:
            return self._pairlist(references)
        if kind not in _SKIPPED:
            return super().parse_R_object(references)  # type: ignore[misc]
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
