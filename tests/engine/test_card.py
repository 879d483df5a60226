"""Readiness for a card. The CPU stands in for one, and takes its sizes and forms."""

import gc
import importlib
import os
import pickle
import pkgutil
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxsurv as js
from benchmarks.without_a_card import (
    FITS,
    WITH_OUTER_LOOPS,
    Cohort,
    h100,
    lowered,
    pretend_card,
    recording_kernels,
)
from jaxsurv.engine import assembly, blocks
from jaxsurv.engine.runtime.kernels import Kernel
from jaxsurv.engine.runtime.meter import metering
from jaxsurv.fitting.bootstrap import Bootstrap
from jaxsurv.losses.recurrences import reverse_sum, running_shift
from jaxsurv.models.cox import exact
from jaxsurv.models.neural.fit import TrainedModel
from jaxsurv.models.neural.objective import Objective
from jaxsurv.models.path.path import CoxPath
from tests.support import HERE, ROOT, close, cohort, run_python

FORMULA = "Surv(entry, time, event) ~ age + stage"
SIMPLE = "Surv(time, event) ~ age"
CAUSES = "Surv(entry, time, event * (1 + treated), censored=0) ~ age"


def answer(result):
    if isinstance(result, TrainedModel):
        return result.history["train"].to_numpy()[1:]
    if isinstance(result, CoxPath):
        return result.coef.to_numpy().ravel()
    return result.se if isinstance(result, Bootstrap) else np.r_[result.coef, result.se]


def logged_bytes(log):
    arrays = re.findall(r"host-to-device transfer: aval=ShapedArray\([a-z]+(\d*)\[([\d,]*)\]", log)
    return [
        np.prod([int(n) for n in shape.split(",") if n]) * int(bits or 8) // 8
        for bits, shape in arrays
    ]


@pytest.mark.parametrize(
    "name",
    [
        name if name == "cox" else pytest.param(name, marks=pytest.mark.long)
        for name in FITS | WITH_OUTER_LOOPS
    ],
)
def test_rows_go_up_once_in_few_calls_and_give_the_cpus_answer(name, capfd):
    """The cohort and the card are both scaled down, from ten million rows on an H100."""
    smaller = 1024 if name == "hazard function" else 64
    rows, fit = Cohort(10_000_000 // smaller, 50), (FITS | WITH_OUTER_LOOPS)[name]
    with pretend_card(smaller), metering() as meter:
        with jax.transfer_guard_host_to_device("log_explicit"):
            found = answer(fit(rows))
        assert 9 < len(rows.x) / blocks.block_size(*rows.x.shape) <= 10
    # JAX's own log shows that nothing large goes up behind the meter's back.
    logged = sum(logged_bytes(capfd.readouterr().err))
    assert 0.45 * rows.raw_bytes < logged < meter.uploaded + 0.05 * rows.raw_bytes
    # Tables for each time or parameter, and a resample's counts, do not shrink with the rows.
    beside = {"hazard function": 2.5e6, "bootstrap": 20 * len(rows.x)}.get(name, 0)
    assert meter.uploaded < 1.2 * rows.raw_bytes + beside
    assert meter.calls <= 1000 or name in WITH_OUTER_LOOPS
    close(found, answer(fit(rows)), 1e-4 if name in WITH_OUTER_LOOPS else 1e-7, 1e-6)


@pytest.mark.parametrize("dtype", ["float64", "float32", "int8"])
def test_arrays_are_taken_where_they_are_and_as_they_are(dtype):
    rows = Cohort(30_000, 20)
    x = (3 * rows.x).astype(dtype)
    options = {"cluster": rows.facility}
    expected = js.cox(rows.surv, x.astype(float), **options)
    with jax.enable_x64(True):
        resident = jax.device_put(x)
    uploaded = []
    for given in (x, resident):
        with pretend_card(), metering() as meter:
            fit = js.cox(rows.surv, given, **options)
        uploaded.append(meter.uploaded)
        close(answer(fit), answer(expected), 1e-10)
        close(answer(js.cox(rows.surv, given, **options)), answer(expected), 1e-10)
    assert x.nbytes <= uploaded[0] - uploaded[1] < 1.1 * x.nbytes
    assert uploaded[1] < 40 * len(x)


@pytest.mark.parametrize("model", [js.cox, js.parametric])
def test_formulas_share_a_table_that_is_on_the_card(model):
    table = Cohort(30_000, 12).table.astype({"x1": "float32"}).assign(x2=lambda d: d.x2 > 0)
    with jax.enable_x64(True):
        resident = jax.device_put({name: column.to_numpy() for name, column in table.items()})
    for terms in (" + ".join(table.columns[:12]), "x0 + x1 + x2"):
        with pretend_card(), metering() as meter:
            fit = model(f"Surv(time, event) ~ {terms}", resident)
        close(answer(fit), answer(model(f"Surv(time, event) ~ {terms}", table)), 1e-10)
        assert meter.uploaded < 40 * len(table)


@pytest.mark.parametrize("dtype", [">f8", ">i2", "longdouble"])
def test_a_type_that_no_card_has_is_converted_first(dtype):
    d = cohort()
    outcome, x = js.Surv(d.time, d.event), d[["age"]].to_numpy().astype(dtype)
    with pretend_card():
        fit = js.cox(outcome, x)
    close(answer(fit), answer(js.cox(outcome, x.astype(float))))


def test_a_resident_array_with_gaps_loses_those_rows():
    d = cohort()
    x = d[["age", "treated"]].to_numpy(float, copy=True)
    x[3, 1] = np.nan
    with jax.enable_x64(True):
        resident = jax.device_put(x)
    with pretend_card():
        fit = js.parametric(js.Surv(d.time, d.event), resident)
    close(answer(fit), answer(js.parametric(js.Surv(d.time, d.event), x)), 1e-10)
    assert fit.n == len(d) - 1


def test_a_scan_that_outgrows_the_card_spills_the_rest(monkeypatch):
    d, kept = cohort(), []
    with pretend_card():
        monkeypatch.setattr(
            "jaxsurv.engine.scanned._has_room_on_device",
            lambda: kept.append(len(kept) % 2 == 0) or kept[-1],
        )
        fit = js.cox(FORMULA, js.scan(d, block_rows=70), cluster="family")
    assert len(kept) > 3
    close(answer(fit), answer(js.cox(FORMULA, d, cluster="family")), 1e-10)


def test_what_does_not_fit_on_the_card_is_refused_at_once(compiles):
    rows = Cohort(30_000, 20)
    with pretend_card(full=0.99999):
        for model in (js.cox, js.parametric, js.cox_path):
            with pytest.raises(js.DataError, match=r'30,000 rows of 20 col.*device="cpu"'):
                model(rows.surv, rows.x, device="cpu")
    assert not compiles


@pytest.mark.parametrize("model", [js.cox_path, js.train])
def test_paths_and_training_take_one_device(model):
    options = {"model": lambda b, x: x @ b, "init": np.zeros(1)} if model is js.train else {}
    with pytest.raises(js.DataError, match="no 'tpu' device"):
        model(SIMPLE, cohort(), device="tpu", **options)
    with pytest.raises(js.DataError, match="one device"):
        model(SIMPLE, cohort(), device=jax.devices() * 2, **options)


@pytest.mark.long
def test_small_fits_stay_on_the_cpu_unless_asked():
    environment = {k: v for k, v in os.environ.items() if not k.startswith("XLA_PYTHON")}
    run_python(
        "-c",
        """
import os, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxsurv as js
from jaxsurv.engine import devices
from tests.support import cohort
assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ
cpu, card = jax.devices()
devices._unasked_card = lambda: card if jax.default_device.value is None else None
devices._WORTH_A_CARD = 1000
d, formula = cohort(), "Surv(time, event) ~ age + treated"
small, large = d[:100], d.loc[d.index.repeat(4)]
def place(fit):
    return [at for _, at in fit._devices]
for model in (js.cox, js.parametric, js.cox_path):
    assert place(model(formula, small)) == [cpu.id]
    assert place(model(formula, large)) == place(model(formula, small, device=card)) == [card.id]
    assert place(model(formula, large, device="cpu")) == [cpu.id]
with jax.default_device(card):
    assert place(js.cox(formula, small)) == []
devices.memory_of = lambda _: (10_000, 0)
assert place(js.cox(formula, large)) == [cpu.id]
assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
""",
        cwd=ROOT,
        env=environment,
    )


@pytest.mark.parametrize("length", [1, 2, 37, 64])
def test_the_cards_scan_is_the_cpus(length, x64):
    rng = np.random.default_rng(length)
    values, continues = rng.normal(size=(length, 3)), np.r_[rng.random(length - 1) < 0.8, False]
    decay = continues * rng.random(length)

    def figures(parallel):
        total, slope = jax.value_and_grad(lambda v: jnp.sin(reverse_sum(v, decay, parallel)).sum())(
            values
        )
        return [total, *slope.ravel(), *running_shift(values[:, 0], continues, parallel)[0]]

    close(figures(True), figures(False), 1e-12, 1e-14)


def test_a_float32_total_is_accurate_in_whatever_order_a_card_adds(monkeypatch):
    rng, scatter = np.random.default_rng(0), assembly._scatter
    values = rng.lognormal(size=1_000_000).astype(np.float32)

    def in_any_order(table, cell, value):
        order = rng.permutation(len(cell))
        return scatter(table, cell[order], value[order] if np.ndim(value) else value)

    monkeypatch.setattr(assembly, "_scatter", in_any_order)
    cell, exact = jnp.zeros(len(values), jnp.int32), values.sum(dtype=float)
    assert abs(in_any_order(jnp.zeros(1), cell, values)[0] / exact - 1) > 2e-6
    close(assembly.add_to_cells(jnp.zeros(1), [cell], [jnp.asarray(values)]), exact, 2e-7)


def test_a_checkpoint_is_known_though_the_last_digits_of_a_loss_differ(monkeypatch, tmp_path):
    d, evaluate = cohort(), Objective.evaluate

    def train(epochs, validation=d[200:]):
        options = {"model": lambda b, x: x @ b, "init": np.zeros(1), "optimizer": optax.sgd(1e-3)}
        path = tmp_path / "run"
        return js.train(
            SIMPLE, d[:200], **options, validation=validation, epochs=epochs, checkpoint=path
        )

    train(2)
    monkeypatch.setattr(Objective, "evaluate", lambda *given: evaluate(*given) * (1 + 1e-6))
    assert len(train(3).history) == 4
    with pytest.raises(js.DataError, match="not a checkpoint of this run"):
        train(4, validation=d[201:])


def analyses():
    """Call every kernel, and give the figures that must not depend on the device."""
    d = cohort().assign(big=lambda d: 800.0 * (d.entry > 20))
    many, figures = d.loc[d.index.repeat(20)].reset_index(drop=True), []
    months = js.split("Surv(entry, time, event)", many, list(range(3, 60, 3)))
    late = js.cox(FORMULA, d, cluster="family", offset="big")
    robust, frail = js.cox(FORMULA, many, robust=True), f"{FORMULA} + frailty(family, variance=0.2)"
    fine_gray, weibull = js.fine_gray(CAUSES, many, cause=1), js.parametric(FORMULA, d, robust=True)
    in_log_time = {"init": np.array([-3.0, 0, 0])}
    fits = [
        robust,
        weibull,
        js.cox(frail, many),
        js.cox(f"{SIMPLE} + frailty(family) + frailty(site)", d),
        js.parametric(frail, d),
        js.parametric(SIMPLE, d, frailty={"groups": "site", "distribution": "gaussian"}),
        js.cox(SIMPLE, d[:60], ties="exact-discrete"),
        js.cox(SIMPLE, d[:60], ties="exact-marginal"),
        js.cox(SIMPLE, many, varying={"age": [10]}, ties="breslow"),
        js.cox(SIMPLE, d, log_risk=lambda p, x: p * x[0], init=0.0, robust=True),
        js.cox(SIMPLE, d, penalty="firth", ties="breslow"),
        js.cox(SIMPLE, many, precision="mixed", weights="w"),
        js.discrete_hazard(FORMULA, d, breaks=[0, 9, 20, 60], family="poisson", robust=True),
        js.discrete_hazard(FORMULA, many, breaks=[0, 9, 20, 60], strata="site", family="poisson"),
        js.discrete_hazard(
            "Surv(start, stop, event) ~ age",
            months,
            breaks=range(0, 31, 3),
            family="poisson",
            cluster="family",
        ),
        js.flexible(FORMULA, d, df=2),
        js.hazard_model(SIMPLE, d, log_hazard="t"),
        js.hazard_model(
            SIMPLE,
            d,
            log_hazard=lambda p, t, x: p[0] + p[1] * jnp.log(t) + p[2] * x[0],
            **in_log_time,
        ),
    ]
    for fit in fits:
        again = pickle.loads(pickle.dumps(fit)) if fit is robust else fit
        curves = again.survival(d[:3], [9])
        figures += [fit.coef, fit.se, curves.estimate, curves.se]
    for fit in (robust, fits[2], weibull):
        for given in (None, 2):
            average = fit.standardise(many, given=given).survival([5, 9])
            figures += [average.estimate, average.se]
    figures += [late.coef, late.se, late.residuals(), robust.survival(many, [5, 9], given=2).se]
    figures += [fit.test_ph()["statistic"] for fit in (robust, late, fine_gray)]
    figures += [fine_gray.se, robust.residuals("schoenfeld"), robust.concordance().estimate]
    figures += [js.cause_specific(CAUSES, many).incidence(d[:2], 1, [9]).se]
    figures += [js.cox(SIMPLE, d, ties="breslow").score_test(d[["treated"]])["statistic"]]
    figures += rarer_figures(d, many, fits)
    rough = [robust.bootstrap(8).se, js.cox_path(FORMULA, many, lambdas=8, folds=3).best.coef]
    linear = {"model": lambda b, x: x @ b, "init": np.zeros(1)}
    rough += [js.train(SIMPLE, d, **linear).params]
    steps = {"optimizer": optax.sgd(1e-4), "epochs": 2, "batch_size": 64, "validation": d}
    rough += [js.train(SIMPLE, d, **linear, **steps).params]
    return [np.concatenate([np.ravel(own) for own in part]) for part in (figures, rough)]


def rarer_figures(d, many, fits):
    robust, weibull, frail, *_ = fits
    states = pd.read_csv(HERE / "reference" / "states.csv")
    moves = js.multistate(
        "Surv(start, stop, to, censored='none') ~ x", states, subject="id", state="now"
    )
    monthly = js.discrete_hazard(
        SIMPLE, d, breaks=range(0, 40, 3), baseline=js.CubicLinear(join=15)
    )
    with mock.patch.object(exact, "_MANY_EVENTS", 0):
        marginal = js.cox(SIMPLE, d[:60], ties="exact-marginal")
    in_groups = js.maximum_likelihood(
        lambda p, rows, present: -jnp.sum(present * (rows["age"] - p) ** 2),
        50.0,
        d[["age"]],
        groups=d.family,
    )
    with pytest.raises(js.DataError, match="derivative"):
        js.maximum_likelihood(lambda p, row: jnp.sqrt(p * row["age"]), 0.0, d[["age"]])
    distinct = many.assign(age=many.age + np.linspace(0, 1, len(many)))
    return [
        moves.probability(states[:2], "dead", [9]).se,
        monthly.residuals(),
        marginal.residuals("schoenfeld"),
        in_groups.coef,
        js.cox(SIMPLE, d[:60], log_risk=lambda p, x: p * x[0], init=0.0, ties="exact-discrete").se,
        js.cox(SIMPLE, d, penalty=lambda b: jnp.sum(b["age"] ** 2)).coef,
        js.flexible(SIMPLE, d, df=2, varying={"age": 1})
        .hazard_ratio("age", times=[9])
        .to_frame()["lower"],
        weibull.restricted_mean(pd.concat([distinct] * 5), 9)["se"],
        weibull.residuals(),
        robust.survival(d[:2], [9]).influence(),
        frail.residuals("score"),
    ]


def every_kernel():
    for module in pkgutil.walk_packages(js.__path__, "jaxsurv."):
        if module.name.split(".")[1] in ("engine", "losses", "fitting", "models"):
            importlib.import_module(module.name)
    kernels = (own for own in gc.get_objects() if type(own) is Kernel)
    return {own for own in kernels if own.__module__.startswith("jaxsurv")}


def calls_on_a_card():
    with pretend_card(), recording_kernels() as calls:
        figures = analyses()
    unused = every_kernel() - {call[0] for call in calls}
    assert not unused, " ".join(f"{own.__module__}.{own.__name__}" for own in unused)
    return figures, calls


@pytest.mark.long
def test_the_cards_forms_agree_with_the_cpus_and_lower_for_cuda():
    (figures, rough), calls = calls_on_a_card()
    expected = analyses()
    close(figures, expected[0], 1e-6, 1e-9)
    close(rough, expected[1], 1e-3, 1e-7)
    products = set()
    for call in {call[:2]: call for call in calls}.values():
        text = lowered(call).as_text(debug_info=True)
        assert "stablehlo.custom_call @xla_ffi_python" not in text
        assert "one_by_one" not in text
        products |= set(
            re.findall(r"stablehlo\.dot_general.*?(?:precision = \[(.*?)\]|$)", text, re.M)
        )
    assert products == {"HIGHEST, HIGHEST"}


@pytest.mark.h100
def test_every_kernel_compiles_for_an_h100():
    card = h100()
    for call in calls_on_a_card()[1]:
        compiled = lowered(call, card).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 1 << 30, call[0].__name__
