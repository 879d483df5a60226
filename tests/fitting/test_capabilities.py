"""The table of capabilities is what the models do, and what the manual says."""

import inspect
from itertools import combinations

import pytest

import jaxsurv as js
from jaxsurv.fitting.capabilities import CLASHES, FEATURES, MODELS
from tests.fitting import matrix, pairs
from tests.support import ROOT, run_python

KEYWORDS = ("weights", "cluster", "varying", "penalty", "log_risk", "cure", "ancillary")


@pytest.mark.long
@pytest.mark.parametrize("model", MODELS)
def test_every_allowed_pair_is_fitted(model):
    run_python("-m", "tests.fitting.pairs", model, cwd=ROOT)


@pytest.mark.parametrize("model", MODELS)
def test_the_fits_cover_every_allowed_pair(model):
    sets = list(pairs.covering(model))
    for pair in filter(pairs.allowed, combinations(MODELS[model].allows, 2)):
        assert any({*pair} <= own for own in sets)


@pytest.mark.parametrize("model", MODELS)
def test_a_model_has_a_keyword_for_what_it_allows_and_no_other(model):
    parameters, allows = inspect.signature(getattr(js, model)).parameters, MODELS[model].allows
    for name in (*KEYWORDS, "background", "frailty", "strata"):
        assert (name in parameters) == (name in allows), name
    assert {*allows, *MODELS[model].refuses} <= FEATURES.keys()


@pytest.mark.parametrize("model", MODELS)
def test_what_is_refused_says_why(model, monkeypatch):
    monkeypatch.setattr("jax.devices", lambda: ["one", "another"])
    allows, refuses = MODELS[model][:2]
    cases = {(feature,): refusal for feature, refusal in refuses.items()}
    cases |= {pair: refusal for pair, refusal in CLASHES.items() if {*pair} <= {*allows}}
    cases.pop(("firth", "penalty"), None)  # one option cannot say both
    for features, refusal in cases.items():
        with pytest.raises(js.DataError) as raised:
            pairs.fit(model, set(features))
        assert str(raised.value).endswith(refusal.reason), features


def test_the_manuals_matrix_is_the_tables():
    """Write it afresh with `python -m tests.fitting.matrix`."""
    assert matrix.PAGE.read_text(encoding="utf-8") == matrix.page()
