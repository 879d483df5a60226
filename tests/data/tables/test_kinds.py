"""How a column is stored must not change what an expression means."""

import pandas as pd
import pytest

import jaxsurv as js
from tests.support import close

STORAGE = [bool, "boolean", "bool[pyarrow]", object, "int8", "Int64", float, "category"]


def trial():
    return js.datasets.leukemia().assign(rx=lambda d: d.group == "6-MP")


def expected(terms="rx"):
    fit = js.cox(f"Surv(weeks, relapse) ~ {terms}", trial())
    return fit.survival({"rx": [False, True]}, [10]).estimate


@pytest.mark.parametrize("fitted", STORAGE)
@pytest.mark.parametrize(("terms", "plain"), [("C(rx)", "rx"), ("strata(rx == 1)", "strata(rx)")])
def test_flags_and_zeros_and_ones_predict_alike(fitted, terms, plain, tmp_path):
    fit = js.cox(f"Surv(weeks, relapse) ~ {terms}", trial().astype({"rx": fitted}))
    fit.save(tmp_path / "fit", exact=True)
    news = [pd.DataFrame({"rx": [False, True]}).astype(dtype) for dtype in STORAGE]
    news += [{"rx": [False, True, None]}, {"rx": pd.Categorical([0, 1])}]
    for model in (fit, js.load(tmp_path / "fit")):
        for new in news:
            close(model.survival(new, [10]).estimate[:2], expected(plain))
        with pytest.raises(js.DataError, match="`rx` is stored as text"):
            model.survival({"rx": ["0", "1"]}, [10])


def test_a_scan_remembers_that_a_column_held_flags():
    fit = js.cox("Surv(weeks, relapse) ~ C(rx)", js.scan(trial(), block_rows=20))
    close(fit.survival({"rx": [0, 1]}, [10]).estimate, expected())


def test_not_is_never_bitwise():
    formula = "Surv(weeks, relapse) ~ I(~rx)"
    for dtype in (bool, object):
        fit = js.cox(formula, trial().astype({"rx": dtype}))
        close(fit.survival({"rx": [0, 1]}, [10]).estimate, expected())
    with pytest.raises(js.DataError, match="invert"):
        fit.survival({"rx": [0, 2]}, [10])
    with pytest.raises(js.DataError, match="x == 0"):
        js.cox(formula, trial().astype({"rx": int}))


def test_numbers_do_not_stand_in_for_labels():
    d = trial().assign(arm=lambda d: d.rx.astype(int).astype(str))
    fit = js.cox("Surv(weeks, relapse) ~ strata(arm == '1')", d)
    with pytest.raises(js.DataError, match="held labels in the fit"):
        fit.survival({"arm": [0, 1]}, [10])


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint64", "Int8", "uint8[pyarrow]"])
def test_narrow_integers_do_not_wrap_round(dtype):
    formula = "Surv(weeks * 10, relapse) ~ rx + offset((weeks - 5) / 100) + strata(weeks * 9 > 99)"
    close(js.cox(formula, trial().astype({"weeks": dtype})).coef, js.cox(formula, trial()).coef)


def test_the_largest_unsigned_integers_stay_positive():
    d = trial().assign(huge=lambda d: d.rx.astype("uint64") * 2**63)
    fits = [js.cox(f"Surv(weeks, relapse) ~ {name}", d) for name in ("huge", "rx")]
    close(fits[0].coef * 2.0**63, fits[1].coef)
