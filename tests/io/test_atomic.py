import contextlib
import sys
from concurrent.futures import ThreadPoolExecutor

from torchdesc.io._atomic import atomic_file


def read_between_replacements(path):
    """Windows refuses to open a file during the moment in which it is renamed."""
    while sys.platform == "win32":
        with contextlib.suppress(PermissionError):
            return path.read_bytes()
    return path.read_bytes()


def test_many_writers_all_succeed_and_a_reader_sees_whole_files(tmp_path):
    target = tmp_path / "shared"

    def write_and_read(value):
        with atomic_file(target) as file:
            for _ in range(4):
                file.write(bytes([value]) * 10_000)
        content = read_between_replacements(target)
        return len(content), len(set(content))

    with ThreadPoolExecutor(12) as pool:
        assert set(pool.map(write_and_read, range(200))) == {(40_000, 1)}
    assert list(tmp_path.iterdir()) == [target]


def test_a_leftover_goes_and_a_living_writer_s_file_stays(tmp_path):
    with atomic_file(tmp_path / "shared") as first:
        (own,) = tmp_path.iterdir()
        own.with_suffix(".3.partial").touch()
        with atomic_file(tmp_path / "shared") as second:
            second.write(b"second")
        assert {path.name for path in tmp_path.iterdir()} == {own.name, "shared"}
        first.write(b"first")
    assert (tmp_path / "shared").read_bytes() == b"first"
