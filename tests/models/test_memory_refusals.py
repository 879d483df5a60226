"""Work that cannot fit in memory is refused before it begins."""

import tracemalloc
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import psutil
import pytest

import jaxsurv as js
from jaxsurv import memory
from tests.support import cohort

FORMULA = "Surv(time, event) ~ age"
MANY = pd.DataFrame({"age": np.linspace(40, 80, 5000)})
SHARES = np.linspace(0.01, 0.99, 5000)


@pytest.mark.parametrize(
    "work",
    [
        lambda d: js.cox(FORMULA, d).survival(MANY, SHARES),
        lambda d: js.cox(FORMULA, d).survival(MANY).quantiles(SHARES),
        lambda d: js.cox(FORMULA, d).delta(lambda b: b * jnp.ones(10**11)),
        lambda d: js.parametric(FORMULA, d).hazard(MANY, SHARES),
        lambda d: js.parametric(FORMULA, d).quantiles(MANY, SHARES),
        lambda d: js.discrete_hazard(FORMULA, d, breaks=[0, 9, 60]).hazard(d[:1], np.ones(3 << 20)),
    ],
)
def test_too_many_values_are_refused(work, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e8)
    with pytest.raises(js.DataError, match=r"0\.2 GB is available"):
        work(cohort())


@pytest.mark.parametrize("label", ["{}", "the patient numbered {}"])
def test_a_table_of_curves_is_refused_only_if_its_peak_would_not_fit(label, monkeypatch):
    new = MANY[:500].rename(label.format) if " " in label else MANY[:500]
    curves = js.cox(FORMULA, cohort()).survival(new, SHARES[:400])
    tracemalloc.start()
    table = curves.to_frame()
    peak = max(tracemalloc.get_traced_memory()[1], table.memory_usage().sum())
    tracemalloc.stop()
    table.loc[0, "estimate"] = 2
    assert curves.estimate[0, 0] <= 1
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available", lambda: 1.2 * peak)
    assert len(curves.to_frame()) == 200_000
    monkeypatch.setattr(memory, "available", lambda: 0.95 * peak)
    with pytest.raises(js.DataError, match="table of 500 curves at 400 times"):
        curves.to_frame()


def test_too_large_a_model_of_the_users_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e8)
    with pytest.raises(js.DataError, match="5,000 parameters"):
        js.maximum_likelihood(lambda p, y: -jnp.sum((y - p) ** 2), np.zeros(5000), np.ones(9))
    for log_hazard, init in (("t", None), (lambda p, t, x: p * t, 0.0)):
        with pytest.raises(js.DataError, match="`nodes`"):
            js.hazard_model(FORMULA, cohort(), log_hazard=log_hazard, init=init, nodes=10**6)


def test_a_baseline_for_each_subject_is_refused():
    with pytest.raises(js.DataError, match="look like an id"):
        js.discrete_hazard(js.Surv(np.ones(20_000)), breaks=[0, 1, 2], strata=np.arange(20_000))


V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
SYSTEMS = {
    "a job's limit, above the step that runs": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0",
        f"{V2}/slurm/memory.max": "900000000",
        f"{V2}/slurm/job_7/memory.max": "300000000",
        f"{V2}/slurm/job_7/memory.stat": "anon 100000000\nfile 50000000",
        f"{V2}/slurm/job_7/step_0/memory.max": "max",
        f"{V2}/slurm/job_8/memory.max": "1000",
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
        f"{V1}/memory.limit_in_bytes": "9223372036854771712",
        f"{V1}/other/memory.limit_in_bytes": "1000",
        f"{V1}/slurm/job_7/memory.limit_in_bytes": "300000000",
        f"{V1}/slurm/job_7/memory.stat": "rss 5\ntotal_rss 100000000",
    },
    "a container, which sees its group as the root": {
        "proc/self/cgroup": "4:memory:/docker/abc",
        f"{V1}/memory.limit_in_bytes": "200000000",
    },
}


def split_into_a_gigabyte():
    js.split("Surv(t)", pd.DataFrame({"t": np.full(10_000, 2000.0)}), np.arange(1, 1200))


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_least_limit_from_the_own_control_group_up_counts(system, tmp_path, monkeypatch):
    for name, text in SYSTEMS[system].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    with pytest.raises(js.DataError, match=r"0\.2 GB is available"):
        split_into_a_gigabyte()


def test_free_memory_counts_on_a_system_without_proc_or_ulimit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2e8))
    with pytest.raises(js.DataError, match=r"0\.2 GB is available"):
        split_into_a_gigabyte()
