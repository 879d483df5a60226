import json

import numpy as np
import pytest

import jaxsurv as js
from tests.saved import models, release_models
from tests.support import close

EXPECTED = json.loads((release_models.FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", release_models.MODELS)
def test_the_first_releases_files_give_the_figures_that_it_gave(name):
    fit = release_models.load(name)
    assert list(fit.coef.index) == EXPECTED[name]["names"]
    assert f"n = {fit.n:,}" in repr(fit)
    relearns = pytest.warns(UserWarning, match="no record of what `scale")
    with relearns if name == "learnt_offset" else models.warning_if_robust(fit):
        found = release_models.figures(name, fit)
    for key, values in EXPECTED[name]["figures"].items():
        robust_cox_error = key.endswith(" se") and fit.robust and hasattr(fit, "ties")
        if robust_cox_error or (key == "aic" and "sampling weights" in repr(fit)):
            values = np.full(len(values), np.nan)  # the release's figures were wrong
        close(found[key], values, 1e-8)


def test_a_file_that_forgot_its_offsets_scale_predicts_for_no_other_rows():
    with pytest.raises(js.DataError, match="no record of what `scale"):
        release_models.load("learnt_offset").survival(release_models.patients()[:5], [10])
