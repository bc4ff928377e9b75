"""Targets, limits, baselines and the verdict, through the commands."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import torch_ssanc as ssanc
from tests.problems import RATE, random_ears
from training.cli import main


def results(folder):
    return json.loads((Path(folder) / "metrics.json").read_text(), parse_constant=pytest.fail)


def test_a_target_with_directions_and_a_spread(tmp_path, capsys):
    flags = "--design.sd_target -5 --limits.gain 12 --scene.talker.spread 10 --evaluate.metrics nr,sd"
    assert main(["fit", "--config", "quick", "--out", str(tmp_path), *flags.split()]) == 0
    found, printed = results(tmp_path), capsys.readouterr().out
    assert list(found["baselines"]) == ["off", "plain", "reference_only", "one_direction"]
    for name, design in found["designs"].items():
        assert design["design"]["sd"]["mean"] == pytest.approx(-5, abs=0.2)
        assert design["mu"] == ssanc.load(tmp_path / f"{name}.safetensors").spec.mu
        assert (design["design"]["gain"]["mean"] <= 12) == (name != "analytic")
    nr = found["designs"]["refined"]["held_out"]["nr"]["mean"]
    assert printed.index(f"removes {nr:.1f} dB of noise") < printed.index("Means in dB")
    assert "feedback taken as cancelled" in "".join(found["verdict"])
    directions = found["directions"]
    sd = {
        name: dict(zip(directions["offsets"], each["sd"], strict=True)) for name, each in directions["off_axis"].items()
    }
    assert sd["refined"][0] == pytest.approx(found["designs"]["refined"]["held_out"]["sd"]["mean"], abs=0.1)
    assert sd["stabilized"][10] < sd["one_direction"][10]
    assert directions["gain"]["refined"][0] > directions["gain"]["refined"][18] + 3
    assert "off axis" in (tmp_path / "report.html").read_text()


def test_bad_filters_are_warned_of(lab, capsys):
    assert lab.run("fit", "--design.mu", 3000, "--design.alpha", 30, "--refine.iterations", 0) == 0
    assert "The noise is louder with the control on" in (printed := capsys.readouterr().out)
    assert "the talker is lost" in printed and "Lower design.mu" not in printed and "Raise design.mu" not in printed
    brief = {"design.mu": 3000, "refine.iterations": 0, "evaluate.baselines": False}
    assert "Lower design.mu" in "".join(ssanc.fit("quick", brief).warnings)
    assert lab.run("fit", "--design.mu", 0, "--design.alpha", 0.1, "--refine.iterations", 0) == 0
    assert "Raise design.mu" in capsys.readouterr().out


def test_a_target_out_of_reach_writes_nothing(lab, capsys):
    assert lab.run("fit", "--design.sd_target", -50) == 1
    assert "design.sd_target -50 dB is out of reach: the best reachable SD is" in capsys.readouterr().err
    assert not list(Path().rglob("*.safetensors"))


def test_plain_cancelling_with_primary_paths_and_feedback(lab, capsys):
    ears = random_ears(lab.paths, outer=1)
    soundfile.write("outer.wav", lab.scene.noise[0], RATE, "DOUBLE")
    np.save("primary.npy", np.pad(ears.primary, [(0, 0), (5, 0)]))
    np.save("feedback.npy", np.pad(10 * ears.feedback[:, 0], [(0, 0), (1, 9)]))
    Path("lab.yaml").write_text(
        "scene: {noise: outer.wav}\n"
        "paths: {files: paths.npy, primary: primary.npy, feedback: feedback.npy, sample_rate: 8000, holdout: [2, 3]}\n"
        "design: {taps: 16, latency_ff: 1, latency_fb: 1}\nlimits: {gain: 6, overshoot: 3}\n"
    )
    assert lab.run("fit", "--out", "a") == 0
    assert "feedback included and not cancelled" in capsys.readouterr().out
    refined, control = results("a")["designs"]["refined"], ssanc.load("a/refined.safetensors")
    rows = [0, 1, 4, 5, 6, 7]
    assert ssanc.stability(control, lab.paths[rows], feedback=np.load("feedback.npy")[rows, None]).meets(0.5)
    assert max(np.array(refined["per_path"]["overshoot"])[rows]) <= 3
    assert refined["design"]["nr"]["mean"] > results("a")["designs"]["stabilized"]["design"]["nr"]["mean"] > 0
    assert lab.run("simulate", "a/refined.safetensors", "--out", "a.wav", "--path", 4) == 0
    on, off, _ = np.sum(soundfile.read("a.wav")[0] ** 2, axis=0)
    assert 10 * np.log10(off / on) == pytest.approx(refined["per_path"]["nr"][4], abs=1e-3)
    np.save("feedback.npy", 100 * np.load("feedback.npy"))
    assert lab.run("export", "a/refined.safetensors", "--out", "a.h") == 1
    assert lab.run("evaluate", "a/refined.safetensors") == 0
    assert "It howls on 2 of 2 unseen ears" in capsys.readouterr().out


def test_biquads_through_every_command(lab, capsys):
    flags = "--chip.biquads [2,2,1] --chip.sample_rate 32000 --chip.compare 1 --chip.starts 2 --limits.overshoot 9"
    assert lab.run("fit", "--out", "a", *flags.split()) == 0
    assert "lower design.delay" in capsys.readouterr().out
    found, control = results("a"), ssanc.load("a/biquads.safetensors")
    before, after = (found["designs"][name] for name in ("biquads_start", "biquads"))
    assert after["design"]["cost"]["mean"] < before["design"]["cost"]["mean"]
    assert after["multiplications"] == 5 * 5 * 32_000
    assert [size["biquads"] for size in found["chip"]["sizes"]] == [[1, 1, 1], [2, 2, 1]]
    assert (control.sample_rate, control.latency_ff, control.latency_fb) == (32_000, 4, 8)
    assert lab.run("evaluate", "a/biquads.safetensors", "--out", "b.json") == 0
    again = json.loads(Path("b.json").read_text())["designs"]["biquads"]
    np.testing.assert_allclose(again["per_path"]["nr"], after["per_path"]["nr"])
    assert lab.run("simulate", "a/biquads.safetensors", "--out", "a.wav") == 0
    assert soundfile.info("a.wav").frames == 4000
    assert lab.run("export", "a/biquads.safetensors", "--out", "a.c", "--bits", 32, "--level", -40) == 0
    assert lab.run("export", "a/biquads.safetensors", "--out", "b.c", "--limits.gain", -60) == 1
    assert lab.run("simulate", "a/biquads.safetensors", "--out", "b.wav", "--adapt", "redesign") == 1
    assert "only an FIR filter can be adapted" in capsys.readouterr().err
