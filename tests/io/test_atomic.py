import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest

from torchdesc.io._atomic import atomic_file


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot replace a file that a reader has open")
def test_many_writers_all_succeed_and_a_reader_sees_whole_files(tmp_path):
    target = tmp_path / "shared"

    def write_and_read(value):
        with atomic_file(target) as file:
            for _ in range(4):
                file.write(bytes([value]) * 10_000)
        content = target.read_bytes()
        return len(content), len(set(content))

    with ThreadPoolExecutor(12) as pool:
        assert set(pool.map(write_and_read, range(200))) == {(40_000, 1)}
    assert list(tmp_path.iterdir()) == [target]


def test_a_leftover_goes_and_a_living_writer_s_file_stays(tmp_path):
    with atomic_file(tmp_path / "shared") as first:
        (own,) = tmp_path.glob("*/*.partial")
        own.with_stem("killed").touch()
        with atomic_file(tmp_path / "shared") as second:
            second.write(b"second")
        assert list(tmp_path.glob("*/*.partial")) == [own]
        first.write(b"first")
    assert (tmp_path / "shared").read_bytes() == b"first" and os.listdir(tmp_path) == ["shared"]


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "file") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert (tmp_path / "file").read_bytes() == b"old" and os.listdir(tmp_path) == ["file"]


def test_without_locks_two_writers_still_succeed(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with atomic_file(tmp_path / "file") as first, atomic_file(tmp_path / "file") as second:
        first.write(b"first"), second.write(b"second")
    assert (tmp_path / "file").read_bytes() == b"first" and os.listdir(tmp_path) == ["file"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and pipes")
def test_a_link_stays_a_link_a_pipe_a_pipe_and_a_private_file_private(tmp_path):
    real, link, pipe = [tmp_path / name for name in ("real", "link", "pipe")]
    real.touch(0o600), link.symlink_to("real"), os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        read = pool.submit(pipe.read_bytes)
        for path in (link, pipe):
            with atomic_file(path) as file:
                file.write(b"new")
    assert read.result() == real.read_bytes() == b"new"
    assert link.is_symlink() and pipe.is_fifo() and real.stat().st_mode & 0o777 == 0o600
