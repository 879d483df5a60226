"""Files of every kind give the figures that they gave in the version that wrote them."""

import json

import pytest

from tests.saved import every_kind
from tests.support import HERE, close, leaving

FIGURES = {
    path.parent: json.loads(path.read_text()) for path in sorted(HERE.glob("saved/*/figures.json"))
}
FILES = [(folder, name) for folder, names in FIGURES.items() for name in names]
# That release averaged these without their weights or clusters, which now have to be passed.
WRONG_THEN = {("489bf6f", name, "standardised") for name in ("cox_clustered", "cox_weighted")}


@pytest.mark.parametrize(
    ("folder", "name"),
    leaving(FILES, *(file for file in FILES if file[0].name in ("v4", "v5"))),
    ids=lambda value: getattr(value, "name", value),
)
def test_a_file_opens_whole(folder, name):
    fit, expected = every_kind.load(folder / f"{name}.jsurv"), FIGURES[folder][name]
    assert expected
    for question, values in expected.items():
        if (folder.name, name, question) in WRONG_THEN:
            continue
        close(every_kind.answer(fit, question), values, 1e-6 if "trained" in name else 1e-7)
