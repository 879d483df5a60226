import json
import shutil
import zipfile
from contextlib import nullcontext

import numpy as np
import optax
import pytest

import jaxsurv as js
from jaxsurv.models.neural import descent
from jaxsurv.results.archive import VERSION
from tests.saved import facilities, flexible, models, several_events, wide
from tests.support import HERE, ROOT, close, cohort, run_python

V1 = HERE / "saved" / "v1"
EXPECTED = {
    path.parent: json.loads(path.read_text()) for path in sorted(V1.parent.glob("v*/expected.json"))
}


def expected_today(folder, name, fit):
    """Blank what was wrong then: a weighted AIC, and format 1's limits of robust Cox curves."""
    values, aic = np.array(EXPECTED[folder][name]), 2 * len(fit.coef) + len(fit.tests)
    if "sampling weights" in repr(fit):
        values[aic] = np.nan
    if folder == V1 and fit.robust and hasattr(fit, "ties"):
        values[aic + 1 :] = np.nan
    return values


@pytest.mark.parametrize(
    ("folder", "name"),
    [(folder, name) for folder, names in EXPECTED.items() for name in names],
    ids=lambda value: getattr(value, "name", value),
)
def test_files_of_every_format_still_open(folder, name):
    fit = models.load(folder, name)
    with models.warning_if_robust(fit) if folder == V1 else nullcontext():
        close(models.figures(name, fit), expected_today(folder, name, fit), 1e-8)


LATER = {
    "several_events": several_events,
    "facilities": facilities,
    "wide": wide,
    "flexible": flexible,
}


@pytest.mark.parametrize(
    ("family", "name"), [(f, n) for f, own in LATER.items() for n in own.MODELS]
)
def test_files_of_the_models_that_came_with_format_2_still_open(family, name):
    folder = HERE / "saved" / "v2"
    expected = json.loads((folder / f"{family}.json").read_text())[name]
    fit = js.load(folder / f"{name}.jsurv", **flexible.SUPPLIED.get(name, {}))
    close(LATER[family].figures(fit), expected, 1e-6 if name == "trained" else 1e-9)


def test_a_checkpoint_of_an_earlier_release_resumes(tmp_path, monkeypatch):
    # An upgrade may compile the same step to other code.
    step = descent._step
    monkeypatch.setattr(descent, "_step", lambda *given: step(*given[:-1], given[-1] + 0))
    path = shutil.copy(HERE / "saved" / "v2" / "checkpoint.jsurv", tmp_path)
    with pytest.raises(js.DataError, match="not a checkpoint of this run"):
        flexible.checkpointed(5, checkpoint=path, optimizer=optax.sgd(0.1))
    with pytest.raises(js.DataError, match="already at epoch 3"):
        flexible.checkpointed(2, checkpoint=path)
    with pytest.warns(UserWarning, match="another version"):
        resumed = flexible.checkpointed(5, checkpoint=path)
    close(resumed.params["beta"], flexible.checkpointed(5).params["beta"], 1e-5)


def test_a_robust_fit_from_format_1_still_warns_when_saved_again(tmp_path):
    js.load(V1 / "cox.jsurv").save(tmp_path / "again", exact=True)
    fit = js.load(tmp_path / "again")
    with models.warning_if_robust(fit):
        close(models.figures("cox", fit), expected_today(V1, "cox", fit), 1e-8)


@pytest.mark.long
def test_a_new_process_predicts_and_prints_identically(tmp_path):
    fits = models.write(tmp_path / "fits")
    script = (
        "import json, pathlib, sys; from tests.saved import models as m;"
        "fits = {name: m.load(pathlib.Path(sys.argv[1]), name) for name in m.MODELS};"
        "print(json.dumps({n: [m.figures(n, fit), repr(fit)] for n, fit in fits.items()}))"
    )
    for name, (figures, text) in json.loads(
        run_python("-c", script, tmp_path / "fits", cwd=ROOT)
    ).items():
        # These are saved in another form than they are held in.
        recast = fits[name].robust or name.startswith("shared")
        close(figures, models.figures(name, fits[name]), 1e-12 * recast, 0)
        pooled = name in ("shared", "shared_robust")  # whose printouts go on to say so
        assert text.startswith(repr(fits[name])) if pooled else text == repr(fits[name])


def test_a_file_holds_no_rows_and_says_what_that_rules_out(tmp_path):
    d, sizes = cohort(), []
    for copies in (1, 15):
        js.cox(models.SIMPLE, d.loc[d.index.repeat(copies)]).save(tmp_path / "fit", exact=True)
        sizes.append(
            sum(member.file_size for member in zipfile.ZipFile(tmp_path / "fit").infolist())
        )
    assert sizes[1] < 1.01 * sizes[0]
    loaded = js.load(tmp_path / "fit")
    for call in (loaded.residuals, loaded.concordance, loaded.bootstrap):
        with pytest.raises(js.DataError, match="saved model lacks"):
            call()
    loaded.save(tmp_path / "again", exact=True)
    close(
        js.load(tmp_path / "again").baseline("kalbfleisch-prentice"),
        loaded.baseline("kalbfleisch-prentice"),
    )


def test_the_users_function_is_asked_for_and_recognised():
    for name in ("log_hazard", "halve"):
        with pytest.raises(js.DataError, match=rf"load\(path, {name}=...\)"):
            js.load(V1 / f"{name}.jsurv")
    with pytest.raises(js.DataError, match="other values"):
        js.load(V1 / "log_hazard.jsurv", log_hazard=models.cumulative_hazard)
    with pytest.raises(js.DataError, match="no use for `log_risk`"):
        js.load(V1 / "step.jsurv", log_risk=models.log_risk)


def edited(tmp_path, change):
    with (
        zipfile.ZipFile(V1 / "cox.jsurv") as source,
        zipfile.ZipFile(tmp_path / "edited", "w") as target,
    ):
        manifest = json.loads(source.read("manifest.json"))
        change(manifest)
        for name in source.namelist():
            target.writestr(
                name, json.dumps(manifest) if name == "manifest.json" else source.read(name)
            )
    return tmp_path / "edited"


@pytest.mark.parametrize(
    "text",
    [
        "open('marker', 'w')",
        "I(age.to_csv('marker'))",
        "np.save('marker', age)",
        "I(age.__class__)",
        "I([w for w in age])",
        "I(age + 9 ** 9 ** 9)",
        "ns(age, df=2, _state=1)",
    ],
)
@pytest.mark.parametrize("place", ["design", "offset"])
def test_terms_off_the_allow_list_are_refused_unrun(tmp_path, monkeypatch, text, place):
    def change(manifest):
        encoder = manifest["model"]["encoder"]
        if place == "design":
            encoder["design"]["source"] += f" + {{{text}}}"
        else:
            encoder["sources"]["offset"] = [text]

    monkeypatch.chdir(tmp_path)
    with pytest.raises(js.DataError, match="more than a saved model may contain"):
        js.load(edited(tmp_path, change))
    assert not (tmp_path / "marker").exists()


def test_bad_files_get_clear_errors(tmp_path):
    with pytest.raises(js.DataError, match="Upgrade jaxsurv"):
        js.load(edited(tmp_path, lambda manifest: manifest.update(version=VERSION + 1)))
    with pytest.raises(js.DataError, match="damaged"):
        js.load(edited(tmp_path, lambda manifest: manifest["model"].pop("table")))
    for content in ((V1 / "cox.jsurv").read_bytes()[:-50], b"age,time\n", b""):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(js.DataError, match="truncated, damaged, or not a jaxsurv model"):
            js.load(tmp_path / "bad")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, fit = tmp_path / "fit", js.load(V1 / "step.jsurv")
    path.write_text("old")
    with pytest.raises(js.DataError, match="more than a saved model"):
        js.cox("Surv(time, event) ~ I(stage.str.len())", cohort()).save(path)

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(js.DataError, match="No space"):
        fit.save(path, exact=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit", "old")]
