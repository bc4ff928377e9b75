import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import torch_ssanc as ssanc
from tests.conftest import ROOT
from tests.problems import RATE, relative_error


@pytest.fixture
def saved(lab):
    control = ssanc.stabilize(lab.scene, lab.paths, lab.spec, 0.8, guard=0.3 * lab.paths[:2])
    control.save("a.safetensors")
    return control


def test_evaluate(lab, saved):
    assert lab.run("evaluate", "a.safetensors", "--out", "a.json") == 0
    scores = json.loads(Path("a.json").read_text())["designs"]["a"]["per_path"]
    np.testing.assert_allclose(scores["sd"], ssanc.evaluate(saved, lab.scene, lab.paths)["sd"])
    assert lab.run("evaluate", "a.safetensors", "--out", "a.json") == 1
    assert lab.run("evaluate", "paper-refined") == 1
    assert lab.run("evaluate", "a.safetensors", "--out", "b.json", "--design.latency_ff", 4) == 0
    saved.latency_ff = 4
    scores = json.loads(Path("b.json").read_text())["designs"]["a"]["per_path"]
    np.testing.assert_allclose(scores["nr"], ssanc.evaluate(saved, lab.scene, lab.paths)["nr"])


def test_simulate(lab, saved):
    assert lab.run("simulate", "a.safetensors", "--out", "a.wav", "--path", 3, "--switch", 0.25, 5) == 0
    heard, leakage, _ = soundfile.read("a.wav")[0].T
    expected = ssanc.simulate(saved, lab.scene.mixture, lab.paths[3], changes=[(2000, lab.paths[5])])
    assert relative_error(heard * lab.scene.mixture[-1].std() / leakage.std(), expected) < 1e-6
    for kind in ("redesign", "fxnlms"):
        assert lab.run("simulate", "a.safetensors", "--out", f"{kind}.wav", "--adapt", kind, "--path", 3) == 0
        assert 1e-3 < relative_error(soundfile.read(f"{kind}.wav")[0][:, 0], heard) < 1


def test_personalize(lab, saved):
    probe = 100 * np.random.default_rng(0).standard_normal(4000)
    soundfile.write("probe.wav", probe, RATE, "FLOAT")
    soundfile.write("heard.wav", lab.scene.mixture[-1] + np.convolve(probe, lab.paths[2])[:4000], RATE, "FLOAT")
    flags = ["--probe", "probe.wav", "--response", "heard.wav", "--out", "mine.safetensors"]
    assert lab.run("personalize", "a.safetensors", *flags) == 0
    assert relative_error(ssanc.load("mine.safetensors").internal_model, lab.paths[2]) < 0.01


def test_a_kept_filter_keeps_its_record(lab, saved):
    saved.record |= {"ear": "left", "simulated": True}
    saved.save("a.safetensors")
    soundfile.write("short.wav", np.ones(5) / 2, RATE)
    flags = ["--probe", "short.wav", "--response", "short.wav", "--out", "mine.safetensors"]
    assert lab.run("personalize", "a.safetensors", *flags) == 0
    assert saved.record.items() <= ssanc.load("mine.safetensors").record.items()


def test_export(lab, saved, capsys):
    assert lab.run("export", "a.safetensors", "--out", "a.h", "--bits", 16) == 0
    assert "stable on all 10 paths" in capsys.readouterr().out
    saved.record["stability"]["unstable"] = 1
    saved.save("a.safetensors")
    assert lab.run("export", "a.safetensors", "--out", "a.mat") == 1
    assert lab.run("export", "a.safetensors", "--out", "a.mat", "--allow-unstable") == 0


def imported_by(code):
    program = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {code}"
    return set(subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split())


def test_help_and_the_library_import_little():
    printed = imported_by("from training.cli import main; main(['study', '--help'])")
    assert "--study.mu" in printed
    assert not printed & {"torch", "numpy"}
    assert not imported_by("from torch_ssanc import *") & {"lightning", "matplotlib", "training", "torchaudio", "rich"}


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], "counts twice"),
        (["--design.latency_fb", 0], "faster than the design"),
        (["--chip.latency_fb", 0], "has no effect on this filter"),
        (["--device-latency", "1,2"], "It howls if the secondary path's gain is off by"),
    ],
)
def test_export_says_what_becomes_of_the_latency(lab, saved, capsys, flags, said):
    assert lab.run("export", "a.safetensors", "--out", "a.h", "--allow-unstable", *flags) == 0
    assert said in capsys.readouterr().out


def test_a_gain_limit_can_be_raised_at_export(lab, saved):
    gain = saved.peak_gains().max()
    assert lab.run("export", "a.safetensors", "--out", "a.h", "--limits.gain", gain - 1) == 1
    assert lab.run("export", "a.safetensors", "--out", "a.h", "--limits.gain", gain + 0.1) == 0
