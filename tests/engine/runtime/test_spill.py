"""A scan is decoded twice at most, unless its spill fails; and nothing is left behind."""

import errno
import os
import shutil
import tempfile

import numpy as np
import pytest

import jaxsurv as js
from jaxsurv.engine.runtime import spill
from tests.support import close, cohort

FORMULA = "Surv(entry, time, event) ~ age + stage + cluster(family)"


@pytest.fixture
def files(monkeypatch, tmp_path):
    """Every temporary file that is opened, with its status just then."""
    opened, open_file = [], tempfile.TemporaryFile

    def recording(**options):
        opened.append((file := open_file(**options), os.fstat(file.fileno())))
        return file

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryFile", recording)
    monkeypatch.setattr(spill, "_is_in_memory", lambda folder: False)
    monkeypatch.setattr(spill, "_LEFT_FREE", 0)
    return opened


def passes(model=js.cox, **options):
    scan = js.scan(cohort(), block_rows=70, **options)
    scanned, whole = (model(FORMULA, data) for data in (scan, cohort()))
    close([*scanned.coef, *scanned.se], [*whole.coef, *whole.se])
    return scan._passes


@pytest.mark.parametrize("model", [js.cox, js.parametric])
def test_a_spill_is_private_and_goes_with_the_fit(model, files, tmp_path):
    assert passes(model) == 2
    [(file, status)] = files
    assert file.closed and not list(tmp_path.iterdir())
    assert status.st_nlink == 0 and not status.st_mode & 0o077


def test_a_spill_goes_after_an_error_whose_traceback_is_kept(files):
    with pytest.raises(js.ConvergenceError) as kept:
        js.cox(FORMULA, js.scan(cohort()), init=[1e308] * 3)
    assert kept.tb is not None
    assert [file.closed for file, _ in files] == [True]


def test_a_disk_that_fills_means_reading_the_source_again(files, monkeypatch):
    write = spill.Spill._write

    def filling(self, arrays):
        if len(self._records) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, arrays)

    monkeypatch.setattr(spill.Spill, "_write", filling)
    assert passes() > 10
    assert [file.closed for file, _ in files] == [True]


def test_nothing_is_written_if_forbidden_or_to_memory_or_to_the_last_of_a_disk(files, monkeypatch):
    assert passes(spill=False) > 10
    with monkeypatch.context() as patch:
        patch.setattr(spill, "_is_in_memory", lambda folder: True)
        assert passes() > 10
    assert not files
    monkeypatch.setattr(spill, "_LEFT_FREE", shutil.disk_usage(tempfile.tempdir).total)
    assert passes() > 10


def test_records_come_back_aligned_whatever_their_arrays(files):
    held, shared = spill.Spill(), np.arange(5.0)
    arrays = [np.eye(3, 7).T, shared, np.array([True]), np.zeros((0, 4)), shared]
    for count in (5, 3):
        held.add(arrays[:count])
    for record, count in ((1, 3), (0, 5)):
        for found, given in zip(held[record], arrays[:count], strict=True):
            np.testing.assert_array_equal(found, given, strict=True)
            assert found.ctypes.data % 64 == 0
    held.close()
