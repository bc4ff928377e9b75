import numpy as np
import pytest
from scipy import signal

import torch_ssanc as ssanc
from tests.problems import RATE, random_problem, relative_error, taps


def probed(problem, path, level_db):
    leakage = problem.test_scene.mixture[-1, :16000]
    probe = np.random.default_rng(0).standard_normal(16000) * leakage.std() * 10 ** (level_db / 20)
    return probe, leakage + signal.fftconvolve(probe, path)[:16000]


@pytest.fixture(scope="module")
def robust(quick):
    return ssanc.stabilize(quick.scene, quick.ears.paths[quick.ears.design], quick.spec, guard=quick.ears.guard)


def test_personalize_comes_near_the_matched_design(quick, robust):
    path = quick.ears.paths[quick.ears.held_out[0]]
    mine = ssanc.personalize(robust, quick.scene, quick.spec, *probed(quick, path, 10), guard=quick.ears.guard)
    filters = (mine, ssanc.design(quick.scene, path, quick.spec), robust)
    personal, matched, before = (ssanc.evaluate(each, quick.test_scene, path)["sd"][0] for each in filters)
    assert mine.record["personalized"]
    assert personal < min(matched + 1, before - 1)
    assert ssanc.stability(mine, quick.ears.guard).meets(0.5)


@pytest.mark.parametrize(
    ("gain", "level", "samples", "reason"),
    [
        (1, -45, 16000, "too weak"),
        (-1, 10, 16000, "nothing like"),
        (0, 10, 16000, "nothing like"),
        (1, 10, 99, "too few"),
    ],
)
def test_a_poor_probe_keeps_the_robust_filter(quick, robust, gain, level, samples, reason):
    probe, response = probed(quick, gain * quick.ears.paths[0], level)
    with pytest.warns(ssanc.DesignWarning, match=reason):
        kept = ssanc.personalize(robust, quick.scene, quick.spec, probe[:samples], response[:samples])
    assert not kept.record["personalized"]
    np.testing.assert_array_equal(taps(kept), taps(robust))


@pytest.mark.parametrize("latency", [1, 2, 9, 30])
def test_a_late_response_keeps_the_robust_filter(quick, robust, latency):
    with pytest.warns(ssanc.DesignWarning, match="alignment"):
        ssanc.personalize(
            robust, quick.scene, quick.spec, *probed(quick, np.pad(quick.ears.paths[0], (latency, 0)), 10)
        )


def moving_source():
    rng = np.random.default_rng(0)
    scene, paths, spec = random_problem(1, mu=0.01)
    source = signal.lfilter([1], [1, -0.7], rng.standard_normal(3 * RATE))
    noises = [
        np.stack([np.roll(source, lag) for lag in lags]) + 0.01 * rng.standard_normal((3, 3 * RATE))
        for lags in ([0, 3, 6], [4, 0, 9])
    ]
    return [ssanc.Scene(0 * noise, noise, scene.reirs, 4, 1, RATE) for noise in noises], paths, spec


@pytest.mark.parametrize("kind", ["redesign", "fxnlms"])
def test_both_follow_a_moving_source(kind):
    (before, after), paths, spec = moving_source()
    start, best = (ssanc.design(scene, paths[0], spec) for scene in (before, after))
    if kind == "redesign":
        controller = ssanc.AdaptiveController(start, before, spec, paths[0], memory=0.25)
    else:
        controller = ssanc.FxNLMS(start, before, spec, step=0.2, block=8)
    heard = ssanc.simulate(controller, np.hstack([before.noise[:, :RATE], after.noise]), paths[0])
    fixed, ideal = (ssanc.render(each, after.noise, paths[0])[-RATE // 2 :].std() for each in (start, best))
    assert 20 * np.log10(heard[-RATE // 2 :].std() / ideal) < 1.5 < 20 * np.log10(fixed / ideal) - 3


def test_fxnlms_settles_at_the_closed_form():
    scene, paths, spec = random_problem(1, samples=60_000, beta_ff=0.05, beta_fb=0.1)
    optimum = ssanc.design(scene, paths[0], spec)
    controller = ssanc.FxNLMS(optimum.with_weight(0 * optimum.weight), scene, spec, step=0.2)
    ssanc.simulate(controller, scene.mixture, paths[0])
    assert relative_error(taps(controller.control), taps(optimum)) < 0.1


def test_adaptation_keeps_its_margin_through_silence_and_bangs():
    (before, after), paths, spec = moving_source()
    x = np.hstack([before.noise[:, :RATE], np.zeros((3, 2 * RATE)), 1e4 * after.noise[:, :400], after.noise])
    start = ssanc.stabilize(before, paths, spec, 0.7)
    whole, cut = (ssanc.AdaptiveController(start, before, spec, paths, margin=0.7) for _ in range(2))
    parts = []
    for block in np.array_split(x, 37, axis=-1):
        parts.append(ssanc.simulate(cut, block, paths[3]))
        assert ssanc.stability(cut.control, paths).meets(0.7)
    heard = ssanc.simulate(whole, x, paths[3])
    np.testing.assert_array_equal(np.concatenate(parts), heard)
    assert whole.updates > 10
    assert heard[-RATE:].std() < after.noise[-1].std()
