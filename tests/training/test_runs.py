"""Run folders, signals and other hazards."""

import errno
import os
import subprocess
import sys
import time
from concurrent import futures
from pathlib import Path

import filelock
import pytest
import torch

from tests.conftest import ROOT
from torch_ssanc.jobs import fitting
from torch_ssanc.jobs.run_folder import open_run
from torch_ssanc.support import workers
from training.cli import main


def files(folder):
    return {file.relative_to(folder).as_posix(): file.read_text() for file in Path(folder).rglob("*") if file.is_file()}


def write_run(names, text, overwrite=True):
    with open_run(Path("a"), "fit", text, overwrite) as folder:
        for name in names:
            (folder.staging / name).parent.mkdir(parents=True, exist_ok=True)
            (folder.staging / name).write_text(text)
        folder.publish()


def test_a_busy_folder_is_refused_or_passed_over(lab, capsys):
    with open_run(None, "fit", "x", False) as first, open_run(None, "fit", "x", False) as second:
        assert (first.out.name, second.out.name) == ("fit", "fit-2")
        assert lab.run("fit", "--out", first.out, "--overwrite") == 1
    assert "another run is writing" in capsys.readouterr().err


def test_a_killed_runs_lock_does_not_block(lab):
    Path("a").mkdir()
    code = (
        "import filelock, time; lock = filelock.FileLock('a/.lock'); lock.acquire(); print(flush=True); time.sleep(60)"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert lab.run("fit", "--out", "a") == 1
        holder.kill()
    write_run(["metrics.json"], "new", overwrite=False)
    assert files("a") == {"metrics.json": "new"}


@pytest.mark.parametrize("survived", range(7))
def test_overwriting_never_mixes(lab, monkeypatch, survived):
    write_run(["left/metrics.json", "right/biquads.safetensors", "figures/left_spectra.png", "config.yaml"], "old")
    Path("a/notes.txt").write_text("mine")
    new, calls = ["metrics.json", "report.html", "config.yaml"], []

    def dying(function):
        def call(path, *arguments, **options):
            target = Path(arguments[0]) if arguments else path
            if "unfinished" not in target.parts and target.name != ".lock":
                calls.append(path)
                if len(calls) > survived:
                    raise KeyboardInterrupt
            return function(path, *arguments, **options)

        return call

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "unlink", dying(Path.unlink))
        patch.setattr(Path, "replace", dying(Path.replace))
        write_run(new, "new")
    assert not {"old", "new"} <= {text for name, text in files("a").items() if "unfinished" not in name}
    write_run(new, "new", overwrite=False)
    assert files("a") == dict.fromkeys(new, "new") | {"notes.txt": "mine"}
    assert not Path("a/left").exists()


def descendants(pid):
    listed = " ".join(file.read_text() for file in Path(f"/proc/{pid}/task").glob("*/children")).split()
    return [each for child in listed for each in (child, *descendants(child))]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.skipif(not Path(f"/proc/self/task/{os.getpid()}/children").exists(), reason="needs Linux's /proc")
def test_sigterm_stops_the_ddp_workers(lab, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    flags = "--config lab.yaml --out a --trainer.devices 2 --refine.optimizer adam --refine.iterations 100000"
    with subprocess.Popen([sys.executable, "-m", "training.fit", *flags.split()]) as process:
        while process.poll() is None and not any(Path("a/unfinished").glob("refinement-*.ckpt")):
            time.sleep(0.05)
        children = descendants(process.pid)
        process.terminate()
        assert process.wait(60) == 130
    assert len(children) >= 2
    for _ in range(200):
        time.sleep(0.05 * any(map(is_running, children)))
    assert not any(map(is_running, children))


def test_main_works_in_another_thread(lab):
    with futures.ThreadPoolExecutor(1) as pool:
        assert pool.submit(lab.run, "fit", "--refine.iterations", 10).result() == 0


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    monkeypatch.setattr(workers.sys, "platform", "win32")
    assert workers.worker_count(128, 200) == 60


def test_workers_need_no_main_guard_and_no_short_tmpdir(tmp_path):
    (temporary := tmp_path / ("long" * 30)).mkdir()
    script = tmp_path / "script.py"
    script.write_text(
        "from torch_ssanc.support.workers import run_locally\nprint(sorted(run_locally(max, 2, [1, 3], 2)))"
    )
    environment = os.environ | {"TMPDIR": str(temporary), "PYTHONPATH": str(ROOT)}
    assert subprocess.check_output([sys.executable, script], env=environment, text=True) == "[(1, 2), (3, 3)]\n"


def test_a_file_system_without_locks(lab, monkeypatch, capsys):
    def refuse(*arguments, **options):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert lab.run("fit", "--refine.iterations", 0) == 0
    assert "has no locks" in capsys.readouterr().out


def test_running_out_of_memory_is_one_line(lab, monkeypatch, capsys):
    monkeypatch.setattr(fitting, "design_for", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    assert lab.run("fit") == 1
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("error: out of memory")


@pytest.mark.parametrize(
    "words",
    [
        "export paper-refined --out a.h --design.latency_ff 1e9",
        "fit --config lab.yaml --design.alpha 1e200",
        "fit --config lab.yaml --design.mu 1e300",
        "fit --config lab.yaml --paths.files ~nobody_here/g.wav",
        "fit --config ~nobody_here/a.yaml",
        "inspect ~nobody_here/g.wav",
    ],
)
def test_no_traceback(lab, capsys, words):
    assert main(words.split()) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1
