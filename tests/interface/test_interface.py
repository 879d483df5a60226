"""Whatever a release offered is still there. Anything may be added."""

import json
from itertools import takewhile

import pytest

import jaxsurv as js
from tests.interface.describe import arguments, describe, describe_names
from tests.support import HERE

RELEASES = sorted((HERE / "interface" / "releases").glob("*.json"))


def breaks(section, old, new):
    """Say how one subject's items have changed in ways that a program could trip over."""
    if section == "arguments":  # a required one may gain a default
        new = [name if (name := item.partition("=")[0]) in old else item for item in new]
    if lost := [item for item in old if item not in new]:
        yield f"has lost or changed {lost}"
    elif section in ("arguments", "columns") and [item for item in new if item in old] != old:
        yield f"has a new order: {new}"
    elif section in ("arguments", "positions"):
        # What is taken by position, up to any `*rest`, must stay where it is.
        placed = list(takewhile(lambda item: item != "*" and not item.startswith("**"), old))
        if new[: len(placed)] != placed:
            yield f"has new positions: {new}"
    added = [item for item in new if item not in old]
    if section == "arguments":
        required = [item for item in added if "=" not in item and not item.startswith("*")]
    else:
        required = [item for item in added if ": required" in item]
    if required:
        yield f"now requires {required}"


def differences(released, current):
    return [
        f"{section}: {subject} {change}"
        for section, subjects in released.items()
        for subject, old in subjects.items()
        for change in (
            breaks(section, old, current[section][subject])
            if subject in current[section]
            else ["is gone"]
        )
    ]


def test_every_released_interface_is_still_there():
    current = describe()
    assert RELEASES
    for release in RELEASES:
        found = differences(json.loads(release.read_text()), current)
        assert not found, "\n".join([f"Since {release.stem}:", *found])


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (lambda x, y=1, *, a=2, b=3: 0, False),
        (lambda x, y=1, z=0, *, a=2, new=0, b=3, **more: 0, False),
        (lambda x=None, y=1, *, a=2, b=3: 0, False),
        (lambda x, y=1, *, a=2: 0, True),
        (lambda data, y=1, *, a=2, b=3: 0, True),
        (lambda x, z=0, y=1, *, a=2, b=3: 0, True),
        (lambda x, y=1, *, b=3, a=2: 0, True),
        (lambda x, *, y=1, a=2, b=3: 0, True),
        (lambda x, /, y=1, *, a=2, b=3: 0, True),
        (lambda x, y=1, *, a=2, b=3, new: 0, True),
        (lambda x, y=1, *, a=2, b=4: 0, True),
        (lambda x, y, *, a=2, b=3: 0, True),
    ],
)
def test_arguments_may_only_be_added(now, broken):
    released = arguments(lambda x, y=1, *, a=2, b=3: 0)
    assert any(breaks("arguments", released, arguments(now))) == broken


@pytest.mark.parametrize(
    ("section", "old", "new", "broken"),
    [
        ("arguments", ["*columns"], ["*columns", "unit=None"], False),
        ("arguments", ["*columns"], ["unit=None", "*columns"], True),
        ("names", ["se", "coef"], ["coef", "new", "se"], False),
        ("names", ["coef"], ["coef()"], True),
        ("names", ["CONVERGED=0"], ["CONVERGED=1"], True),
        ("positions", ["params", "loss"], ["params", "loss", "new"], False),
        ("positions", ["params", "loss"], ["params", "new", "loss"], True),
        ("positions", ["FILE: required"], ["FILE: required", "OUT: required"], True),
        ("columns", ["q", "p"], ["q", "new", "p"], False),
        ("columns", ["q", "p"], ["p", "q"], True),
        ("choices", ["csv", "json"], ["csv"], True),
        ("flags", ["--scan"], ["--new: one value", "--scan"], False),
        ("flags", ["--scan"], ["--scan: one value"], True),
        ("flags", ["--scan"], ["--scan", "--new: required, one value"], True),
    ],
)
def test_everything_else_may_only_be_added_to(section, old, new, broken):
    assert any(breaks(section, old, new)) == broken


def test_changes_to_the_package_itself_are_noticed(monkeypatch):
    def names():
        found = {"names": {}, "arguments": {}, "positions": {}}
        describe_names(found)
        return found

    before = names()
    monkeypatch.setattr(js.metrics, "__all__", sorted({*js.metrics.__all__} - {"brier_score"}))
    monkeypatch.setitem(js.cox.__kwdefaults__, "ties", "breslow")
    assert differences(before, names()) == [
        "names: js.metrics has lost or changed ['brier_score']",
        "arguments: js.cox has lost or changed [\"ties='efron'\"]",
        "arguments: js.metrics.brier_score is gone",
    ]
