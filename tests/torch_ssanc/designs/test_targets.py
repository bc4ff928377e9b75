"""Distortion targets, limits and baselines."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.problems import RATE, talker_problem, taps

SCENE, PATHS, SPEC = talker_problem()


def mean(control, metric, scene=SCENE):
    return ssanc.evaluate(control, scene, PATHS, metrics=[metric], spec=SPEC)[metric].mean()


@pytest.mark.parametrize("make", [ssanc.design, ssanc.stabilize])
@pytest.mark.parametrize("target", [-3, -8, -12])
def test_the_target_is_met(make, target):
    control = make(SCENE, PATHS, SPEC, sd_target=target)
    assert mean(control, "sd") == pytest.approx(target, abs=0.2)
    np.testing.assert_allclose(taps(make(SCENE, PATHS, control.spec)), taps(control), atol=1e-9)


def test_a_target_out_of_reach_names_the_best():
    best = mean(ssanc.design(SCENE, PATHS, dataclasses.replace(SPEC, mu=1e4)), "sd")
    with pytest.raises(ssanc.TargetError, match="best reachable") as error:
        ssanc.design(SCENE, PATHS, SPEC, sd_target=-60)
    assert error.value.reachable == pytest.approx(best, abs=0.1)


def test_a_mixture_gets_near_its_target():
    mixture = ssanc.Scene.from_mixture(SCENE.mixture, SCENE.reirs, 8, 1, RATE)
    assert mean(ssanc.design(mixture, PATHS, SPEC, sd_target=-8), "sd") == pytest.approx(-8, abs=0.2)


def literal_overshoot(control, scene, path, alpha):
    window, frequencies = signal.windows.tukey(16_000, 0.02), np.fft.rfftfreq(16_000, 1 / RATE)
    signals = ssanc.render(control, scene.noise, path), scene.noise[-1], alpha * scene.noise[1]
    on, off, through = np.abs(np.fft.rfft(window * signals)) ** 2
    bands = [np.abs(10 * np.log10(frequencies[1:] / 1000) - n) < 0.5 for n in range(-13, 6)]
    return max(10 * np.log10(on[1:][b].sum() / max(off[1:][b].sum(), through[1:][b].sum())) for b in bands)


@pytest.mark.parametrize("alpha", [0, 1])
def test_overshoot_from_its_definition(alpha):
    scene = SCENE if alpha else ssanc.Scene.from_noise(SCENE.noise, 1, RATE)
    control = ssanc.design(scene, PATHS, SPEC)
    found = ssanc.evaluate(control, scene, PATHS, metrics=["overshoot"])["overshoot"][2]
    assert found == pytest.approx(literal_overshoot(control, scene, PATHS[2], alpha), abs=1e-9)


def test_peak_gain_lies_between_the_bins():
    tone = np.cos(0.123456 * np.arange(900))
    control = ssanc.ControlFilter([tone, np.r_[0.5, np.zeros(899)], 0 * tone])
    expected = 20 * np.log10(np.abs(np.fft.rfft(tone, 2**22)).max())
    np.testing.assert_allclose(control.peak_gains(), [expected, -6.0206, -300], atol=1e-4)


@pytest.mark.parametrize("limits", [ssanc.Limits(gain=0), ssanc.Limits(overshoot=0.1), ssanc.Limits(-3, 0.1)])
def test_betas_are_raised_no_further_than_needed(limits):
    spec = dataclasses.replace(SPEC, mu=100, alpha=1)

    def meets(control):
        overshoot = max(literal_overshoot(control, SCENE, path, 1) for path in PATHS)
        within = all(
            limit is None or value <= limit
            for limit, value in zip((limits.gain, limits.overshoot), (mean(control, "gain"), overshoot), strict=True)
        )
        return within and ssanc.stability(control, PATHS).meets(0.5)

    control, cost = (
        ssanc.stabilize(SCENE, PATHS, spec, limits=limits),
        ssanc.ExpectedCost(SCENE, dataclasses.replace(spec, beta_ff=0, beta_fb=0), "ideal"),
    )
    assert meets(control)
    assert not meets(ssanc.design(SCENE, PATHS, spec))
    for outer, inner in [(0.7, 1), (0.7, 0.7), (0.7, 30), (1.5, 0.2)]:
        betas = {
            "beta_ff": outer * control.spec.beta_ff,
            "beta_fb": max(inner * control.spec.beta_fb, ssanc.resolve(SCENE, spec, 5).beta_fb),
        }
        other = ssanc.design(SCENE, PATHS, dataclasses.replace(spec, **betas))
        assert not meets(other) or cost(other, PATHS) > 0.99 * cost(control, PATHS)


def test_baselines():
    found = ssanc.baselines(SCENE, PATHS, SPEC, sd_target=-8)
    assert mean(found["off"], "nr") == 0
    assert taps(found["reference_only"]).any(-1).tolist() == [False, True, False]
    assert mean(found["reference_only"], "sd") == pytest.approx(-8, abs=0.2)
    ours = mean(ssanc.stabilize(SCENE, PATHS, SPEC, sd_target=-8), "nr")
    assert mean(found["plain"], "nr") > ours > mean(found["reference_only"], "nr")
