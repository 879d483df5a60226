"""Kernels kept on disk: found by later processes, and never a cause of harm."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.engine import sandwich
from jaxsurv.engine.autodiff import Loss, Whole
from jaxsurv.engine.protocols import Units
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.engine.runtime import store
from jaxsurv.engine.runtime.kernels import Kernel
from tests.support import ROOT, close, tiny

ANALYSIS = """
import json, sys
import jax, numpy as np, jaxsurv as js

work = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **details: "/compile/" in event and work.append(details.get("fun_name"))
)
rows, seed = map(int, sys.argv[1:])
d = js.datasets.dialysis_registry(rows, facilities=100, seed=seed)
d = d.assign(entry=np.floor(d.days / 3) * d.diabetes)
plain, late = "Surv(days, died) ~ age + access", "Surv(entry, days, died) ~ age + access"
fits = [js.cox(plain, d), js.cox(plain, d, cluster="facility"), js.cox(late, d)]
for fit in fits:
    fit.baseline(), fit.test_ph(), fit.hazard(d[:2])
    for kind in ("martingale", "deviance", "score", "schoenfeld", "dfbeta"):
        fit.residuals(kind)
fits += [js.cox(plain, d[:200])]
fits += [js.parametric(plain, d), js.discrete_hazard(plain, d, breaks=range(0, 1900, 180))]
figures = [[*fit.coef, *fit.se, *fit.survival(d[:2], [360, 720]).upper.flat] for fit in fits]
js.parametric(plain, d).survival(d[:50]), fits[-2].quantiles(d[:2])
print(json.dumps({"work": work, "figures": sum(figures, [])}))
"""


def analysis(home, rows, seed):
    """Run as a user would, without the compiler's flags and cache that the tests have."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX"))}
    done = subprocess.run(
        [sys.executable, "-c", ANALYSIS, str(rows), str(seed)],
        env=environment | {"XDG_CACHE_HOME": str(home)},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.mark.long
def test_a_later_process_traces_and_compiles_nothing_for_a_similar_cohort(tmp_path):
    with ThreadPoolExecutor(2) as pool:  # both write the same kernels at once
        first, other = pool.map(lambda seed: analysis(tmp_path, 9000 + 700 * seed, seed), (0, 1))
    assert first["work"] or other["work"]
    assert analysis(tmp_path, 9000, 0) == first | {"work": []}
    assert analysis(tmp_path, 10_500, 2)["work"] == []
    assert (tmp_path / "jaxsurv").stat().st_mode & 0o777 == 0o700
    assert {path.suffix for path in (tmp_path / "jaxsurv").iterdir()} == {".kernel"}


@pytest.fixture
def folder(tmp_path, monkeypatch, x64):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxsurv"


@pytest.fixture
def is_loaded(compiles):
    """Run one of the library's kernels as a new process would, and check its answer."""

    def run(columns=2):
        compiles.clear()
        fresh, scores = Kernel(sandwich._add_squares.function, static=0), np.ones((5, columns))
        close(fresh(np.zeros((columns, columns)), scores, np.arange(5.0)), 10)
        return not compiles

    return run


@pytest.mark.parametrize("harm", ["cut short", "one bit", "another's", "shared", "link", "folder"])
def test_a_damaged_or_foreign_file_means_compiling(harm, folder, is_loaded):
    is_loaded(3)
    (other,) = folder.iterdir()
    assert [is_loaded(), is_loaded()] == [False, True]
    (path,) = set(folder.iterdir()) - {other}
    content = bytearray(path.read_bytes())
    if harm == "shared":
        path.chmod(0o666)
    elif harm in ("link", "folder"):
        path.rename(moved := folder.parent / "moved")
        path.symlink_to(moved) if harm == "link" else path.mkdir()
    else:
        content[len(content) // 2] ^= 1
        spoilt = {"cut short": content[:40], "one bit": content, "another's": other.read_bytes()}
        path.write_bytes(spoilt[harm])
    assert [is_loaded(), is_loaded()] == [False, harm != "folder"]


@pytest.mark.parametrize("state", ["switched off", "open", "not ours", "code changed", "a file"])
def test_a_store_that_cannot_be_trusted_is_neither_read_nor_written(
    state, folder, is_loaded, monkeypatch
):
    is_loaded()
    before = list(folder.iterdir())
    if state == "switched off":
        monkeypatch.setenv("JAXSURV_NO_CACHE", "1")
    elif state == "open":
        folder.chmod(0o750)
    elif state == "not ours":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    elif state == "code changed":
        monkeypatch.setattr(store, "_IMPORTED_AT", 0)
        monkeypatch.setattr(store, "source_digest", store.source_digest.__wrapped__)
    else:
        monkeypatch.setenv("XDG_CACHE_HOME", str(before[0]))
    assert [is_loaded(), is_loaded(3), is_loaded(3)] == [False] * 3
    assert list(folder.iterdir()) == before


@pytest.mark.parametrize("part", ["source_digest", "_processor"])
def test_other_code_or_another_processor_has_kernels_of_its_own(
    part, folder, is_loaded, monkeypatch
):
    is_loaded()
    monkeypatch.setattr(store, part, lambda: "another")
    assert [is_loaded(), is_loaded()] == [False, True]


def test_code_that_loads_but_does_not_run_is_compiled_afresh(folder, is_loaded, monkeypatch):
    is_loaded(3)
    (unfit,), load = folder.iterdir(), store._load
    with monkeypatch.context() as patch:
        patch.setattr(store, "_load", lambda _: load(unfit))
        assert not is_loaded()
    assert is_loaded()


def test_a_read_only_store_is_still_read(folder, is_loaded, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    is_loaded()
    monkeypatch.setattr(store.tempfile, "mkstemp", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert [is_loaded(), is_loaded(3), is_loaded(3)] == [True, False, False]


def test_the_kernels_unused_for_longest_make_room(folder, is_loaded, monkeypatch):
    is_loaded(2), is_loaded(3)
    sizes = [path.stat().st_size for path in folder.iterdir()]
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    (folder / "notes.txt").write_text("not ours")
    monkeypatch.setattr(store, "MOST_BYTES", 2.6 * max(sizes))
    assert [is_loaded(2), is_loaded(4), is_loaded(2), is_loaded(3)] == [True, False, True, False]
    assert len(list(folder.glob("*.kernel"))) == 2
    assert (folder / "notes.txt").exists()


def test_nothing_of_the_users_is_stored(folder):
    @dataclass(frozen=True)
    class Squares(Loss):
        def __call__(self, theta, block, shared):
            return block.weight @ (block.outcome - theta[0]) ** 2

    rows = MemoryRows.of(None, np.arange(4.0), Units(4), 512)
    close(Whole(Squares(), rows)(np.zeros(1)).loss, 14)
    fit = js.maximum_likelihood(lambda p, y: -jnp.square(y - p), 0.0, tiny().t.to_numpy(float))
    close(fit.coef, tiny().t.mean())
    # The total of squared scores is the library's own.
    assert all(b"_add_squares" in path.read_bytes() for path in folder.glob("*"))
