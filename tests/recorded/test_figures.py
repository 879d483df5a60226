import json

import numpy as np
import pytest

from tests.recorded.figures import CASES, FILE, figures

RECORDED = json.loads(FILE.read_text())


@pytest.mark.parametrize(("name", "design"), CASES)
def test_curves_contrasts_and_errors_are_those_recorded(name, design):
    found, recorded = figures(name, design), RECORDED[f"{name}: {design}"]
    assert found.keys() == recorded.keys()
    # The search for a frailty's variance stops once the likelihood has nothing left to gain.
    tolerance = 1e-5 if name == "frailty" else 1e-7
    for key, values in recorded.items():
        np.testing.assert_allclose(found[key], values, tolerance, 1e-10, err_msg=key)
