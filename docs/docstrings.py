"""Turn docstrings' sections into Markdown. Google's style lets no arguments share an entry."""

import re
import textwrap

import griffe

_SECTION = re.compile(
    r"^(Args|Attributes|Returns|Example|References?):\n((?:(?:    .*)?\n)+)", re.M
)
_ENTRY = re.compile(r"^(\w+(?:,\s+\w+)*): ", re.M)


def _entry(match):
    return "\n" + re.sub(r"\w+", r"`\g<0>`", " ".join(match[1].split())) + "\n:   "


def _section(match):
    title, body = match[1], textwrap.dedent(match[2]).rstrip()
    if title == "Example":
        return f"\n```pycon\n{body}\n```\n\n"
    if title in ("Args", "Attributes"):
        return f"\n**{title.replace('Args', 'Arguments')}**\n{_ENTRY.sub(_entry, body)}\n\n"
    return f"\n**{title}:** {body}\n\n"


class Sections(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = _SECTION.sub(_section, obj.docstring.value + "\n")
