"""Crashes, kills, clusters and restarts."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.common import ROOT, python
from torchdesc._cli import loading

EXTRACT = ("extract", "photos", "-o", "out")
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT)}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="workers inherit the test's patches by fork")


@on_linux
def test_a_decoder_that_crashes_costs_one_file(photos, command, monkeypatch):
    def crashes(path, *arguments, decode=loading.decode):
        return os.kill(os.getpid(), signal.SIGKILL) if path.name == "a.jpg" else decode(path, *arguments)

    monkeypatch.setattr(loading, "decode", crashes)
    status, output, errors = command(*EXTRACT, "--workers", 2)
    assert (status, output) == (1, "4 written, 0 up to date, 1 failed\n") and "a.jpg: its decoder crashed" in errors


@on_linux
def test_a_kill_leaves_no_worker(photos):
    code = """
import os, sys, time
from torchdesc._cli import loading, main
loading.decode = lambda *_: os.write(1, b"%d\\n" % os.getpid()) and time.sleep(600)
main.main(sys.argv[1:])
"""
    with subprocess.Popen(
        [sys.executable, "-c", code, *EXTRACT, "--workers=2"], env=ENVIRONMENT, stdout=subprocess.PIPE
    ) as run:
        workers = {int(run.stdout.readline()) for _ in range(2)}
        run.kill()
        # The pipe closes when the last process that holds it is gone.
        assert run.communicate(timeout=30)[0] == b"" and len(workers - {run.pid}) == 2


def test_a_quiet_run_says_that_it_does_only_a_share(photos, command, monkeypatch):
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "4")
    assert command(*EXTRACT, "-q") == (
        0,
        "",
        "torchdesc: RANK=0 and WORLD_SIZE=4, so this run takes only 2 of 5 images\n",
    )


def test_with_numba_switched_off_the_tensor_path_serves(photos, tmp_path):
    result = python("-m", "torchdesc", *EXTRACT, "--max-keypoints", 8, cwd=tmp_path, NUMBA_DISABLE_JIT="1")
    assert result.stdout.startswith("5 written") and "NUMBA_DISABLE_JIT is set" in result.stderr


@pytest.mark.slow
def test_two_agents_finish_after_one_has_restarted(photos, tmp_path):
    Path("fails_once.py").write_text("""
import os, sys
if os.environ["AGENT"] == "1" and os.environ["TORCHELASTIC_RESTART_COUNT"] == "0":
    sys.exit(1)
from torchdesc._cli.main import main
status = main(sys.argv[1:])
print("restarts", os.environ["TORCHELASTIC_RESTART_COUNT"])
sys.exit(status)
""")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--max-restarts=2", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{port}", "--rdzv-id=test"]
    agents = [
        subprocess.Popen(
            [*launch, f"--rdzv-conf=is_host={1 - agent}", "fails_once.py", *EXTRACT],
            env=ENVIRONMENT | {"AGENT": str(agent)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for agent in range(2)
    ]
    try:
        outputs = [agent.communicate(timeout=240)[0] for agent in agents]
    finally:
        for agent in agents:
            agent.terminate()
    assert [agent.returncode for agent in agents] == [0, 0] and len(list(Path("out").rglob("*.npz"))) == 5
    assert "restarts 0" in outputs[0] and "restarts 1" in outputs[1]
