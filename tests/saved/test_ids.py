"""Labels that are patients' ids stay out of files, whatever part they play in the model."""

import zipfile

import pytest

import jaxsurv as js
from tests.support import close, state_histories

FORMULA = "Surv(start, stop, to != 'none') ~ x"


def rows():
    return state_histories().assign(id=lambda d: "MRN" + d.id.astype(str))


def saved(fit, path):
    fit.save(path, exact=True)
    with zipfile.ZipFile(path) as file:
        assert not [name for name in file.namelist() if b"MRN" in file.read(name)]
    return js.load(path)


@pytest.mark.parametrize("options", [{}, {"subject": "id"}])
def test_a_frailty_for_each_patient_is_saved_without_their_ids(options, tmp_path):
    fit = js.cox(f"{FORMULA} + frailty(id, variance=0.5)", rows(), **options)
    loaded = saved(fit, tmp_path / "fit")
    close(loaded.frailty.effects, fit.frailty.effects)
    close(*(f.survival({"x": [1]}, [5], frailty="averaged").upper for f in (loaded, fit)))
    with pytest.raises(js.DataError, match="unseen in the fit"):
        loaded.survival(rows()[:1], [5])


def test_so_are_strata_of_single_patients(tmp_path):
    fit = js.cox("Surv(start, stop, to != 'none') ~ strata(id)", rows())
    assert saved(fit, tmp_path / "fit").n == fit.n


def test_a_coefficient_for_each_patient_is_not_saved(tmp_path):
    d = rows()
    d = d[d.id.isin(d.id[d.to != "none"].unique()[:6])]
    d = d.drop_duplicates("id")
    fit = js.parametric("Surv(stop, stop > 0) ~ id", d, family="exponential", subject="id")
    with pytest.raises(js.DataError, match="must hold no ids"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_ids_are_known_by_their_columns_name_where_rows_overlap(tmp_path):
    d = rows().assign(patient_id=lambda d: d.id, wait=lambda d: d.stop - d.start)
    fit = js.cox("Surv(wait, to != 'none') ~ x + frailty(patient_id, variance=0.5)", d)
    close(saved(fit, tmp_path / "fit").coef, fit.coef)


def test_sets_that_are_named_after_a_member_are_numbered(tmp_path):
    d = rows().assign(set=lambda d: d.id.groupby(d.id.factorize()[0] // 20).transform("first"))
    fit = js.cox("Surv(start, stop, to == 'dead') ~ x + strata(set)", d, subject="id")
    close(saved(fit, tmp_path / "fit").coef, fit.coef)
