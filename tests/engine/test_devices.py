"""Several devices, several processes, and precision."""

import json
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.support import HERE, ROOT, close, cohort, run_python

FORMULA = "Surv(entry, time, event) ~ age + stage"
SIMPLE = "Surv(time, event) ~ age"


@pytest.mark.long
def test_two_devices_give_the_answer_of_one_and_a_fit_keeps_to_its_own():
    run_python(
        "-c",
        """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import numpy as np, jaxsurv as js
from tests.support import close, cohort
d = cohort().assign(big=lambda d: 800.0 * (d.entry > 20))
formula = "Surv(entry, time, event) ~ age + stage"
for model, options in (
    (js.cox, {"strata": "site", "cluster": "family", "weights": "w"}),
    (js.cox, {"offset": "big"}),
    (js.parametric, {"robust": True}),
    (js.discrete_hazard, {"breaks": [0, 9, 20, 60], "family": "poisson"}),
):
    one, two = (model(formula, d, device=device, **options) for device in ("cpu", jax.devices()))
    close([*two.coef, *two.se, two.loglik], [*one.coef, *one.se, one.loglik], 1e-9)
    close(two.survival(d[:3], [9]).upper, one.survival(d[:3], [9]).upper, 1e-8)
    if model is js.cox:
        shards = two._task().objective.rows.blocks[0].design.x.addressable_shards
        assert [shard.data.shape[1] for shard in shards] == [256, 256]
        close(two.residuals(), one.residuals(), 1e-8, 1e-9)
    close(two.bootstrap(2).replicates, one.bootstrap(2).replicates, 1e-6)

import os, pickle
os.environ["JAXSURV_NO_CACHE"] = "1"
from jax._src import compiler
used, compile = set(), compiler.compile_or_get_cached
def recording(backend, computation, devices, *rest, **options):
    used.update(devices.flat)
    return compile(backend, computation, devices, *rest, **options)
compiler.compile_or_get_cached = recording
jax.clear_caches()
second = jax.devices()[1]
fit = js.cox("Surv(time, event) ~ age", d, device=second)
fit = pickle.loads(pickle.dumps(fit))
fit.residuals(), fit.test_ph(), fit.bootstrap(2), fit.survival(d[:1], [9]), fit.delta(jax.numpy.exp)
assert used == {second}, used
""",
        cwd=ROOT,
    )


def two_processes(scenario, folder=None):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    data = HERE / "reference" / "cohort.csv"
    commands = [
        [sys.executable, HERE / "engine" / "worker.py", str(rank), str(port), scenario, data]
        for rank in (0, 1)
    ]
    workers = [
        subprocess.Popen(c, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=folder)
        for c in commands
    ]
    try:
        return [(*worker.communicate(timeout=120), worker.returncode) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.long
def test_two_processes_give_the_answer_of_one_and_share_an_error():
    d = cohort()
    fit = js.cox(FORMULA, d, strata="site", cluster="family")
    arrived, began = [], []
    for output, errors, status in two_processes("fits"):
        assert status == 0, errors
        results = json.loads(output.splitlines()[-1])
        for name in ("uneven", "no events", "empty"):
            close(results[name], [*fit.coef, *fit.se, fit.loglik, fit.baseline().at_risk.sum()])
        close(results["weibull"], js.parametric(FORMULA, d).coef)
        close(results["flexible"], js.flexible(FORMULA, d, df=2).se, 1e-6)
        close(results["varying"], js.cox(FORMULA, d, varying={"age": [10]}).se)
        causes = "Surv(entry, time, event * (1 + treated), censored=0) ~ age"
        close(results["fine_gray"], js.fine_gray(causes, d, cause=1).se)
        close(results["causes"], js.cause_specific(causes, d, robust=True).se)
        close(results["logrank"], js.logrank("Surv(time, event) ~ stage", d).statistic)
        assert results["error"].startswith("Process 1: the table: `age` is infinite in rows 0")
        arrived.append(results["arrived"])
        began.append(results["began"])
    # A collective gives up on a process that is far behind, so none may begin before all arrive.
    assert min(began) >= max(arrived)


@pytest.mark.long
def test_in_the_manuals_recipe_one_process_may_work_on_alone(tmp_path):
    registry = js.datasets.dialysis_registry(300)
    (tmp_path / "cohort").mkdir()
    for part in (0, 1):
        registry[part::2].to_parquet(tmp_path / "cohort" / f"{part}.parquet")
    (output, errors, status), (_, other_errors, other_status) = two_processes("recipe", tmp_path)
    assert (status, other_status) == (0, 0), errors + other_errors
    assert "n = 300" in output


def some_fits(**options):
    d = cohort()
    fits = [
        js.cox(FORMULA, d, cluster="family", **options),
        js.parametric(FORMULA, d, **options),
        js.discrete_hazard(FORMULA, d, breaks=[0, 9, 20, 60], family="poisson", **options),
        js.parametric(FORMULA, d, penalty=lambda b: jnp.sum(b["age"] ** 2), **options),
    ]
    return np.concatenate([[*fit.coef, *fit.survival(d[:1], [9]).se[0]] for fit in fits])


def test_fits_are_the_same_with_jit_disabled():
    with jax.disable_jit():
        found = some_fits()
        assert jax.config.jax_disable_jit
    close(found, some_fits())


@pytest.mark.long
def test_a_fit_sets_aside_the_callers_mesh():
    run_python(
        "-c",
        f"""
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxsurv as js
from tests.support import close, cohort
def figures(device):
    fit = js.cox("{SIMPLE}", cohort(), device=device)
    return [*fit.coef, *fit.survival(cohort()[:1], [9]).se[0], *fit.residuals()]
with jax.set_mesh(mesh := jax.make_mesh((2,), ("mine",))):
    within = figures(jax.devices()), figures(None)
    assert jax.sharding.get_mesh() == mesh
close(within, [figures(None)] * 2, 1e-8, 1e-9)
""",
        cwd=ROOT,
    )


@pytest.mark.long  # it waits for a heartbeat
def test_a_killed_process_ends_the_other_with_an_error():
    (output, errors, status), (_, _, killed) = two_processes("killed")
    assert killed == -9
    assert status != 0
    assert "age" not in output
    assert "Another process has died" in errors or "heartbeat" in errors


def test_an_absent_device_is_named():
    with pytest.raises(js.DataError, match="no 'tpu' device"):
        js.cox(FORMULA, cohort(), device="tpu")


def test_mixed_precision_is_as_accurate_in_fewer_float64_steps():
    plain, mixed = (
        js.cox(FORMULA, cohort(), precision=precision) for precision in ("float64", "mixed")
    )
    close(mixed.summary(), plain.summary(), 1e-9)
    assert mixed.n_iter <= 2 < plain.n_iter


def precisions(lowered):
    """List what each matrix product asks for."""
    products = re.findall(r"stablehlo\.dot_general.*", lowered)
    return ["".join(re.findall(r"precision = \[(.*?)\]", line)) for line in products]


def test_the_public_loss_goes_one_time_after_another_on_a_cpu_but_not_for_cuda():
    def loss(score, time):
        return js.losses.cox(score, js.losses.risk_sets(time, time > 0, time / 2))

    for platform, loops in (("cpu", True), ("cuda", False)):
        text = jax.export.export(jax.jit(jax.grad(loss)), platforms=[platform])(
            np.zeros(99), np.ones(99)
        ).mlir_module()
        assert ("one_by_one" in text) == loops


def test_a_float32_fit_and_its_derivative_forbid_tf32_on_cuda():
    d = cohort()
    sets, x = js.losses.risk_sets(d.time, d.event), d[["age", "treated"]].to_numpy(np.float32)

    def lowered(function):
        with jax.default_matmul_precision("tensorfloat32"):
            return jax.export.export(jax.jit(function), platforms=["cuda"])(x).mlir_module()

    fit = jax.value_and_grad(lambda x: js.traceable.cox(x, sets, ties="breslow").params[0])
    assert set(precisions(lowered(fit))) == {"HIGHEST, HIGHEST"}
    assert precisions(lowered(lambda x: x.T @ x)) == ["HIGH, HIGH"]
