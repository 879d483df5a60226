"""Labels that are patients' ids stay out of files, whatever part they play in the model."""

import zipfile

import numpy as np
import optax
import pandas as pd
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


@pytest.mark.parametrize("model", [js.cox, js.parametric, js.cause_specific])
def test_text_that_only_an_expression_reads_is_not_kept(model, tmp_path):
    d = rows().drop_duplicates("id").assign(code=lambda d: d.id.mask(d.id > "MRN5", "A" + d.id))
    outcome = "to, censored='none'" if model is js.cause_specific else "to != 'none'"
    fit = model(f"Surv(stop, {outcome}) ~ x + I(code > 'M5')", d)
    close(*(one.survival(d[:9], [5]).upper for one in (saved(fit, tmp_path / "fit"), fit)))


def test_nor_are_its_categories(tmp_path):
    d = rows().drop_duplicates("id").assign(code=lambda d: pd.Categorical(d.id, ordered=True))
    fit = js.cox("Surv(stop, to != 'none') ~ I(code > 'MRN5')", d)
    with pytest.raises(js.DataError, match="categories may be patients' own"):
        fit.save(tmp_path / "fit")


def linear(p, x):
    return x @ p


@pytest.mark.filterwarnings("ignore:Subjects with rows after an event")
@pytest.mark.parametrize("model", ["path", "network"])
@pytest.mark.long
def test_paths_and_networks_keep_no_ids_either(model, tmp_path):
    def fitted(terms, width):
        if model == "path":
            return js.cox_path(f"{FORMULA} + {terms}", d, subject="id", lambdas=[0.05]).at(0.05)
        options = {"model": linear, "init": np.zeros(width), "optimizer": optax.sgd(0.01)}
        return js.train(f"{FORMULA} + {terms}", d, subject="id", epochs=1, **options)

    d = rows().assign(x=lambda d: np.sin(d.index))
    d = d[d.id.isin(d.id.unique()[:20])]
    fitted("strata(id)", 1).save(tmp_path / "fit", exact=True)
    assert b"MRN" not in zipfile.ZipFile(tmp_path / "fit").read("manifest.json")
    with pytest.raises(js.DataError, match="must hold no ids"):
        fitted("id", 20).save(tmp_path / "fit")
