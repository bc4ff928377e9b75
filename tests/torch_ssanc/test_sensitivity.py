"""An inner microphone with another sensitivity changes no sound, so with its key no score may change."""

import dataclasses

import numpy as np
import pytest

import torch_ssanc as ssanc
from tests.problems import RATE, random_biquads, relative_error, talker_problem, taps

METRICS = ["nr", "sd", "snr_gain", "overshoot", "isolation_a", "talker_level", "level_error", "hiss"]


def both_rigs(decibels, **settings):
    scene, paths, spec = talker_problem()
    spec = dataclasses.replace(spec, **settings)
    gains = np.array([[1], [1], [10 ** (decibels / 20)]])
    unequal = ssanc.Scene(gains * scene.speech, gains * scene.noise, gains * scene.reirs, 8, 1, RATE)
    return (scene, paths, spec), (unequal, gains[-1] * paths, dataclasses.replace(spec, inner_sensitivity=decibels))


@pytest.mark.parametrize("decibels", [-20, 14])
@pytest.mark.parametrize("hear_through", [False, True])
def test_the_closed_form_and_its_scores(decibels, hear_through, tmp_path):
    equal, unequal = both_rigs(decibels, hear_through=hear_through)
    wanted = ssanc.design(*equal)
    ssanc.design(*unequal).save(tmp_path / "filter.safetensors")
    found = ssanc.load(tmp_path / "filter.safetensors")
    assert relative_error(taps(found) * [[1], [1], [10 ** (decibels / 20)]], taps(wanted)) < 1e-5
    true, scores = (
        ssanc.evaluate(each, *rig[:2], metrics=METRICS) for each, rig in ((wanted, equal), (found, unequal))
    )
    for name in METRICS:
        np.testing.assert_allclose(scores[name], true[name], atol=1e-3, equal_nan=False, err_msg=name)
    spectral = ssanc.SpectralScorer(*unequal[:2], found.spec)(found, metrics=["sd", "overshoot"])
    np.testing.assert_allclose(list(spectral.values()), [true["sd"], true["overshoot"]], atol=0.2)
    gains = [
        ssanc.gain_by_direction(each, rig[0].reirs[None], rig[1], 1)
        for each, rig in ((wanted, equal), (found, unequal))
    ]
    np.testing.assert_allclose(*gains, atol=1e-3)
    assert ssanc.diagnose(*unequal) == ssanc.diagnose(*equal)


def test_a_descent_keeps_the_same_limits():
    scores = []
    for rig in both_rigs(-12):
        limits = ssanc.Limits(hiss=-6, overshoot=1)
        control = ssanc.refine(ssanc.stabilize(*rig, limits=limits), *rig, limits=limits, iterations=40)
        scores.append([each.max() for each in ssanc.evaluate(control, *rig[:2], metrics=METRICS).values()])
    assert -6.5 < scores[1][-1] <= -6
    np.testing.assert_allclose(*scores, atol=0.3)


def test_the_verdict_and_the_curves():
    results = [ssanc.fit(ssanc.Problem(*rig), {"refine.iterations": 0, "workers": 1}) for rig in both_rigs(-20)]
    equal, unequal = ([line for line in result.verdict.splitlines() if "outside" in line] for result in results)
    assert "design.inner_sensitivity" in equal.pop() and equal == unequal
    curves = [result.scores["refined"].curves.passive for result in results]
    np.testing.assert_allclose(*curves, atol=1e-3)


def test_the_protection_says_that_it_does_not_allow_for_it(tmp_path):
    control = random_biquads(0, 0.01, sample_rate=48_000, spec=ssanc.Spec(inner_sensitivity=-10))
    with pytest.warns(ssanc.DesignWarning, match="10 dB apart"):
        ssanc.export_filter(control, tmp_path / "anc.c", paths=[[0, 0.5]], protect=True)
