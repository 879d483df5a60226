import atexit
import os
import sys
import tempfile

import jax
import pytest
from hypothesis import settings

import jaxsurv as js
from jaxsurv.engine import blocks
from jaxsurv.models.cox import objective, problem
from tests.support import IN_MEMORY

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling takes most of the time, and the workers already fill the cores. XLA aborts on a flag
# that it does not know, hence the bounds.
if jax.__version_info__ < (0, 13):
    flags = "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=1"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
# Workers and subprocesses share compiled code for the length of one run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    compiled = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    atexit.register(compiled.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = compiled.name
os.environ.pop("JAXSURV_NO_CACHE", None)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.register_profile("wide", settings.get_profile("quick"), max_examples=60)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compiles():
    """The list of kernels that XLA compiles during the test."""
    names = []

    def record(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    jax.monitoring.unregister_event_duration_listener(record)


def _from_parquet(frame, folder):
    for at, part in enumerate((frame[:150], frame[150:])):
        part.to_parquet(folder / f"{at}.parquet")
    return js.scan(folder, block_rows=100)


@pytest.fixture(params=[*IN_MEMORY, "scan", "files"])
def source(request, monkeypatch, tmp_path):
    """Turn a frame into each source of rows. All but the first come in many blocks."""
    if request.param != "one block":
        monkeypatch.setattr(blocks, "block_size", lambda *_, **__: 32)
    if request.param == "in order of time":  # as for many times, of which few have ties
        monkeypatch.setattr(problem, "_LONG_TABLE", 0)
        monkeypatch.setattr(problem, "_SPAN", 4)
        monkeypatch.setattr(objective, "_MANY_TIMES", 0)
        monkeypatch.setattr(objective, "_FEW_TIED", 2)
    return {
        "scan": lambda frame: js.scan(frame, block_rows=130),
        "files": lambda frame: _from_parquet(frame, tmp_path),
    }.get(request.param, lambda frame: frame)
