import json

import numpy as np
import pytest

from tests.recorded.figures import CASES, FILE, figures

RECORDED = json.loads(FILE.read_text())


@pytest.mark.parametrize(("name", "design"), CASES)
def test_curves_contrasts_and_errors_are_those_recorded(name, design):
    found, recorded = figures(name, design), RECORDED[f"{name}: {design}"]
    assert found.keys() == recorded.keys()
    for key, values in recorded.items():
        np.testing.assert_allclose(found[key], values, 1e-7, 1e-10, err_msg=key)
