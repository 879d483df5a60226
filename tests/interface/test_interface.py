"""The public interface changes only together with the changelog."""

import hashlib
import json

import jaxsurv as js
from tests.interface.describe import describe, describe_names
from tests.support import HERE, ROOT

SNAPSHOT = json.loads((HERE / "interface" / "snapshot.json").read_text(encoding="utf-8"))


def changes(recorded, current):
    found = []
    for section, new in current.items():
        old = recorded[section]
        for subject in sorted(old.keys() | new.keys()):
            if old.get(subject) != new.get(subject):
                found.append(f"{section}: {subject} was {old.get(subject)}; now {new.get(subject)}")
    return found


def test_the_interface_is_that_of_the_snapshot():
    found = changes(SNAPSHOT, describe())
    assert not found, "\n".join([*found, "If that is meant, see tests/interface/describe.py."])


def test_the_changelog_describes_this_snapshot():
    digest = hashlib.sha256(json.dumps(SNAPSHOT, sort_keys=True).encode()).hexdigest()[:12]
    mark = f"<!-- interface {digest} -->"
    assert mark in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), (
        f"Tell users what changed, with the upgrade step for each break. Then end it with {mark}"
    )


def test_changes_to_the_package_are_noticed(monkeypatch):
    def names():
        found = {"names": {}, "arguments": {}, "positions": {}}
        describe_names(found)
        return found

    before = names()
    monkeypatch.setattr(js.metrics, "__all__", sorted({*js.metrics.__all__} - {"brier_score"}))
    monkeypatch.setitem(js.cox.__kwdefaults__, "ties", "breslow")
    assert [change.partition(" was")[0] for change in changes(before, names())] == [
        "names: js.metrics",
        "arguments: js.cox",
        "arguments: js.metrics.brier_score",
    ]
