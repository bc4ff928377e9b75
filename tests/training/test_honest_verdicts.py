"""Figures rest on the ears that their heading names, and mistakes in the settings get the right outcome."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_ssanc as ssanc
from torch_ssanc.results.outcome import findings_of
from training.cli import main

SMALL = {
    "scene": {"sample_rate": 16_000, "duration": 4, "talker": {"audio": "none"}},
    "simulation": {"microphones": [270], "t60": 0, "paths": 8},
    "paths": {"primary": "simulated", "holdout": []},
    "design": {"taps": 64, "latency_ff": 0, "latency_fb": 0},
    "limits": {"gain": 20},
    "refine": {"iterations": 0},
    "chip": {"biquads": 2, "starts": 1, "music": 2},
    "tolerance": {"gain": 1},
    "evaluate": {"metrics": ["nr", "nr_a"]},
    "workers": 1,
}


@pytest.mark.parametrize("shapes", [0, 2])
def test_under_folds_each_figure_is_that_of_holding_each_fold_out(shapes):
    changes = {"chip.shapes": shapes, "chip.training_steps": 0 if shapes else 1200}
    result = ssanc.fit(SMALL, changes | {"paths.folds": 2})
    found = findings_of(result)
    folds = result.scores[found.final].cross_validated.folds
    apart = [findings_of(ssanc.fit(SMALL, changes | {"paths.holdout": fold.tolist()})) for fold in folds]
    assert found.own_voice == pytest.approx(np.concatenate([each.own_voice for each in apart]), abs=0.05)
    assert found.music.equalised == pytest.approx(np.vstack([each.music.equalised for each in apart]), abs=0.05)
    if shapes:
        before, after = (np.concatenate([each.adaptation[index] for each in apart]) for index in (0, 1))
        assert found.adaptation.after - found.adaptation.before == pytest.approx(after - before, abs=0.05)
        assert f"{abs(np.mean(after - before)):.1f} dB (A-weighted) on average over 8 ears" in result.verdict
    else:
        means = [each.units.as_made["nr_a"].mean for each in apart]
        assert found.units.as_made["nr_a"].mean == pytest.approx(np.mean(means), abs=0.05)
    assert "design ear)" not in result.verdict and "For comparison" not in result.verdict


def test_a_lost_talker_and_louder_noise_get_no_opposite_advice():
    result = ssanc.fit("quick", {"design.mu": 3, "refine.iterations": 0, "evaluate.metrics": ["nr", "sd"]})
    found = findings_of(result)
    found.measure(perceptual=False)
    found.scores["analytic"].columns._known["nr"][:] = -3
    found.scores["refined"].columns._known["sd"][:] = 2
    [advice] = [text for text in result.warnings if "louder with the control on" in text or "talker is lost" in text]
    assert "talker is lost" in advice and "design.mu" not in advice


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (["--modes", "{cancel: {}, hear_through: {}}"], 0, "The modes cancel and hear_through are the same"),
        (["--modes", "{cancel: {}}", "--modes.cancle.limits.gain", "10"], 0, "did you mean cancel?"),
        (["--modes", "{cancel: {}, hear-through: {}}"], 1, "a mode's name must be"),
        (["--modes", "{cancel: {chip: {biquads: null}}}"], 1, "needs chip.biquads"),
        (["--postfilter.bands", "5"], 1, "needs scene.places"),
        (["--modes", "{cancel: {}, cancel2: {limits: {gain: 9}}, cancel_soft: {limits: {gain: 6}}}"], 0, None),
    ],
)
def test_inspect_checks_what_fit_does(flags, status, words, tmp_path, capsys):
    arguments = ["inspect", "--config", "quick", "--chip.biquads", "8", "--out", str(tmp_path / "a.png"), *flags]
    assert main(arguments) == status
    printed = " ".join("".join(capsys.readouterr()).split())
    assert words in printed if words else "did you mean" not in printed and "are the same" not in printed


def test_a_refused_run_leaves_nothing_in_the_way(lab):
    assert lab.run("fit", "--out", "run", "--design.sd_target", -80) == 1
    assert lab.run("fit", "--out", "run") == 0


@pytest.mark.parametrize("kind", ["adaptive", "biquads"])
def test_low_poles_survive_half_precision_and_export(kind):
    control = ssanc.load("adaptive") if kind == "adaptive" else ssanc.load("adaptive").fixed()
    x = 0.05 * torch.randn(2, 2, 9000, generator=torch.Generator().manual_seed(0))
    expected = control(x).detach()
    torch.testing.assert_close(torch.export.export(control, (x,)).module()(x), expected, rtol=1e-4, atol=1e-5)
    y = torch.nn.Sequential(control).half()(x.half())
    assert y.dtype == torch.half and (y - expected).norm() < 0.01 * expected.norm()


def test_a_built_in_sound_as_a_recording_is_told_where_it_goes():
    with pytest.raises(ssanc.InputError, match=r"scene: \{noises: \[\{audio: babble\}\]\}"):
        ssanc.fit({"scene": {"noise": "babble"}})


def test_measured_data_says_that_the_microphones_are_taken_as_alike(lab):
    assert "equally sensitive" in ssanc.fit("lab.yaml", {"evaluate.metrics": ["nr_a"]}).verdict
    assert "equally sensitive" not in ssanc.fit("lab.yaml").verdict


def test_the_verdict_leads_with_five_answers_and_the_rest_is_folded(lab, capsys):
    flags = ("--evaluate.metrics", "nr,nr_a,sd,snr_gain,talker_level,hiss", "--refine.iterations", 0)
    assert lab.run("fit", "--out", "run", *flags) == 0
    printed, result = capsys.readouterr().out, ssanc.Result.load("run")
    topics = [line.split(":")[0].strip() for line in result.summary.splitlines()[1:]]
    assert topics == ["Noise", "Talker", "Comfort", "Howling", "Caution"]
    assert result.summary in printed and result.verdict.startswith(result.summary)
    assert "Unweighted" in result.verdict and "Unweighted" not in printed
    shown = re.sub("<details>.*?</details>", "", Path("run/report.html").read_text(), flags=re.DOTALL)
    assert "Howling" in shown and "<audio" in shown and "Unweighted" not in shown and "<table" not in shown
    assert lab.run("fit", "--out", "all", "--full-table", *flags) == 0 and "Unweighted" in capsys.readouterr().out
