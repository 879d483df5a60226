"""Writing replaces a file's content, and nothing else."""

import os

import pytest

import jaxsurv as js
from jaxsurv.results.writing import replacing


def write(path, content):
    with replacing(path) as file:
        file.write(content)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_the_mode_is_kept_and_the_content_is_never_more_open(tmp_path, mode):
    path = tmp_path / "fit"
    path.write_bytes(b"old")
    path.chmod(mode)
    with replacing(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 & ~mode == 0
        file.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", mode)


@pytest.mark.parametrize("content", [b"n", b"something longer"])
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_links_still_lead_to_the_file(tmp_path, link, content):
    real, other = tmp_path / "real", tmp_path / "other"
    real.write_bytes(b"old")
    link(real, other)
    write(other, content)
    assert real.read_bytes() == content and real.samefile(other)
    assert sorted(os.listdir(tmp_path)) == ["other", "real"]


def test_a_link_to_nothing_makes_its_target_and_a_loop_is_an_error(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write(tmp_path / "link", b"new")
    assert (tmp_path / "real").read_bytes() == b"new"
    (tmp_path / "loop").symlink_to(tmp_path / "loop")
    with pytest.raises(js.DataError, match="Cannot write"):
        write(tmp_path / "loop", b"new")


def test_a_failure_keeps_the_old_file(tmp_path):
    path = tmp_path / "fit"
    path.write_bytes(b"old")
    with pytest.raises(ZeroDivisionError), replacing(path) as file:
        file.write(b"half" * (1 // 0))
    assert path.read_bytes() == b"old" and os.listdir(tmp_path) == ["fit"]
