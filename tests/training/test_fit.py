import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import torch_ssanc as ssanc
from training.cli import main

DESIGNS = ("analytic", "stabilized", "refined")


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir() if file.is_file()}


def test_the_whole_job(lab, capsys):
    shutil.copy("paths.npy", "<b>[red]&.npy")
    assert lab.run("fit", "--out", "a", "--paths.files", "<b>[red]&.npy", "--evaluate.metrics", "nr,estoi") == 0
    printed = capsys.readouterr().out
    assert "evaluated on the design audio" in printed
    table = printed[printed.index("Means in dB") :].splitlines()
    assert table[-1].startswith("ref. only") and max(map(len, table)) <= 100
    names = {
        "metrics.json",
        "report.html",
        "config.yaml",
        "training.csv",
        "attenuation.csv",
        *(f"{name}.safetensors" for name in DESIGNS),
    }
    assert {file.name for file in Path("a").iterdir()} == names
    results = json.loads(Path("a/metrics.json").read_text(), parse_constant=pytest.fail)
    nr = ssanc.evaluate(ssanc.load("a/refined.safetensors"), lab.scene, lab.paths)["nr"]
    np.testing.assert_allclose(results["designs"]["refined"]["per_path"]["nr"], nr)
    assert results["designs"]["refined"]["held_out"]["nr"]["mean"] == pytest.approx(nr[2:4].mean())
    report = Path("a/report.html").read_text()
    assert (report.count("<img"), "<b>" in report, "&lt;b&gt;[red]&amp;" in report) == (6, False, True)
    assert report.count("<audio") >= 3
    assert not re.search(r'(src|href)="(?!data:)', report)

    # The resolved configuration repeats the run, and other held-out ears change no filter.
    np.save("<b>[red]&.npy", lab.paths * np.array([1, 1, 90, -2, 1, 1, 1, 1])[:, None])
    assert main(["fit", "--config", "a/config.yaml", "--out", "b"]) == 0
    for name in DESIGNS:
        first, second = (ssanc.load(f"{folder}/{name}.safetensors").state_dict() for folder in "ab")
        torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert main(["export", "b/refined.safetensors", "--out", "b.h"]) == 1
    refined = json.loads(Path("b/metrics.json").read_text())["designs"]["refined"]
    assert refined["per_path"]["nr"][2] is refined["per_path"]["cost"][2] is None
    assert refined["held_out"]["unstable"] >= 1


def test_earlier_results_survive(lab, monkeypatch, capsys):
    assert lab.run("fit") == 0
    before = contents("runs/fit")
    assert lab.run("fit", "--out", "runs/fit") == 1
    assert "--overwrite" in capsys.readouterr().err
    sync = os.fsync

    def full_at_the_report(descriptor):
        if os.fstat(descriptor).st_size > 100_000:
            raise OSError(28, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_at_the_report)
        assert lab.run("fit", "--out", "runs/fit", "--overwrite", "--design.mu", 9) == 1
    assert "No space left" in capsys.readouterr().err
    assert contents("runs/fit") == before
    assert lab.run("fit", "--out", "runs/fit", "--overwrite", "--design.mu", 9) == 0
    assert "Resuming" in capsys.readouterr().out
    assert ssanc.load("runs/fit/refined.safetensors").spec.mu == 9


def test_a_mixture_alone(lab, capsys):
    soundfile.write("both.wav", lab.scene.mixture.T, 8000, "DOUBLE")
    assert lab.run("fit", "--scene.mixture", "both.wav", "--scene.speech", "null", "--scene.noise", "null") == 0
    assert "Missing nr, sd, snr_gain: it needs speech and noise apart" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--design.muu 3", "did you mean design.mu"),
        ("--design.mu -3", "mu must be"),
        ("--design.delay 15", "reach"),
        ("--refine.margin 1.2", "no filter meets the margin"),
        ("--paths.files nan.npy", "NaN"),
        ("--paths.files absent.npy", "does not exist"),
        ("--paths.sample_rate null", "sample_rate"),
        ("--paths.holdout [8]", "paths are 0 to 7"),
        ("--scene.noise silent.wav", "silent"),
        ("--scene.noise.channels [0,1]", "3 channels but scene.noise has 2"),
        ("--scene.reirs paths.npy", "8 channels"),
        ("--scene.reference 2", "outer microphone"),
        ("--trainer.accelerator abacus", "abacus"),
        ("--ear both", "ears.left"),
        ("--out lab.yaml", "is a file"),
    ],
)
def test_bad_input_gets_one_line(lab, capsys, flags, message):
    np.save("nan.npy", lab.paths * np.nan)
    soundfile.write("silent.wav", np.zeros((4000, 3)), 8000)
    assert lab.run("fit", *flags.split()) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(Path().rglob("*.safetensors"))


def test_folds_score_every_ear_as_an_unseen_one(lab, capsys):
    flags = ["--refine.optimizer", "newton", "--evaluate.baselines", "false", "--evaluate.metrics", "nr,nr_a,hiss"]
    assert lab.run("fit", "--out", "a", "--paths.folds", 2, "--evaluate.microphone_noise", 30, *flags) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("all 8 ears", "only 4 people", "dBA, from microphones with 30"))
    folds = json.loads(Path("a/metrics.json").read_text())["designs"]["refined"]["cross_validated"]
    tested = folds["folds"][1]
    assert {path // 2 for path in tested}.isdisjoint(path // 2 for path in folds["folds"][0])
    assert lab.run("fit", "--out", "b", "--paths.holdout", tested, "--full-table", *flags) == 0
    assert "delay margin" in capsys.readouterr().out
    alone = json.loads(Path("b/metrics.json").read_text())["designs"]["refined"]["per_path"]["nr"]
    np.testing.assert_allclose(np.array(folds["per_path"]["nr"])[tested], np.array(alone)[tested], atol=1e-6)
    curves = np.genfromtxt("a/attenuation.csv", delimiter=",", names=True)
    np.testing.assert_allclose(curves["passive_db"] + curves["active_db"], curves["total_db"], atol=0.011)
