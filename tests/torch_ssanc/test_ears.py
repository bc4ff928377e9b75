"""Primary paths, sets of ReIRs and acoustic feedback, against literal signals."""

import dataclasses

import numpy as np
import pytest

import torch_ssanc as ssanc
from tests.oracle import run_loop, solve_by_ears
from tests.problems import RATE, random_ears, random_filter, random_problem, relative_error, taps

BETAS = {"beta_ff": 0.01, "beta_fb": 0.2}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("with_primary", "places"), [(True, 1), (False, 4), (True, 4)])
def test_closed_form_solves_the_dense_equations(seed, with_primary, places):
    scene, paths, spec = random_problem(seed, **BETAS)
    rng = np.random.default_rng(seed)
    talkers, weights = scene.reirs + 0.2 * rng.standard_normal((places, 3, 13)), rng.uniform(0.5, 2, 5)
    primary = random_ears(paths, seed).primary if with_primary else None
    control = ssanc.design(scene.with_reirs(talkers), ssanc.Ears(paths, primary=primary), spec, weights=weights)
    assert relative_error(taps(control), solve_by_ears(scene, spec, paths, primary, weights, talkers)) < 1e-8


def test_noise_alone_from_the_outer_microphone():
    full, paths, spec = random_problem(0, **BETAS)
    scene, primary = ssanc.Scene.from_noise(full.noise[0], sample_rate=RATE), random_ears(paths).primary
    control = ssanc.design(scene, ssanc.Ears(paths, primary=primary), spec)
    assert control.spec.mu == 0
    assert relative_error(taps(control), solve_by_ears(scene, spec, paths, primary, np.ones(5), [])) < 1e-8
    with pytest.raises(ssanc.InputError, match="primary path"):
        ssanc.design(scene, paths, spec)


def test_the_closed_form_is_the_ideal_costs_minimum():
    scene, paths, spec = random_problem(0, weighting="speech")
    scene, ears = scene.with_reirs([scene.reirs, scene.reirs[::-1]]), random_ears(paths)
    control = ssanc.design(scene, ears, spec)
    ssanc.ExpectedCost(scene, spec, "ideal")(control, ears).backward()
    assert control.weight.grad.abs().max() < 1e-9


def test_scores_and_cost_follow_each_ears_own_loop():
    scene, paths, spec = random_problem(1, samples=3000, mu=0, beta_ff=0, beta_fb=0, normalize=False)
    control, ears = random_filter(0), random_ears(paths)
    x = np.pad(scene.noise, [(0, 0), (0, 100)])
    noise = ssanc.Scene.from_noise(x, 1, RATE)
    x[-1] = np.convolve(x[1], ears.primary[3])[:3100]
    heard = run_loop(control, x, paths[3], ears.feedback[3], ears.feedback_model)[0]
    nr = 10 * np.log10(np.sum(x[-1] ** 2) / np.sum(heard**2))
    assert ssanc.evaluate(control, noise, ears)["nr"][3] == pytest.approx(nr, abs=1e-9)
    assert ssanc.SpectralScorer(noise, ears, spec)(control)["nr"][3] == pytest.approx(nr, abs=1e-6)
    assert ssanc.ExpectedCost(noise, spec).terms(control, ears).costs[3].item() == pytest.approx(np.mean(heard**2))


def test_spectra_agree_with_audio_on_ears():
    scene, paths, spec = random_problem(1, samples=50_001)
    control, ears, names = random_filter(0, 0.04), random_ears(paths), ["nr", "sd", "snr_gain", "overshoot"]
    fast = ssanc.SpectralScorer(scene, ears, spec)(control, metrics=names)
    for name, values in ssanc.evaluate(control, scene, ears, metrics=names, spec=spec).items():
        np.testing.assert_allclose(fast[name], values, atol=0.03)


def test_pairs_stay_together():
    ears = random_ears(random_problem(0)[1])
    np.testing.assert_array_equal(ears.paired(1.01 * ears.secondary[[4, 1, 1]]).primary, ears.primary[[4, 1, 1]])
    np.testing.assert_allclose(ears.with_guard(np.ones((2, 30))).feedback[-1], ears.feedback.mean(0))
    with pytest.raises(ssanc.InputError, match="4 primary paths for 5"):
        ssanc.Ears(ears.secondary, primary=ears.primary[:4])


def test_the_margin_of_mixes():
    control = ssanc.ControlFilter([[0.0], [1.0]], latency_fb=1)
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(60):
        pair = np.array([-np.poly([pole, pole.conjugate(), real])[1:].real for pole, real in _poles(rng)])
        literal = ssanc.stability(control, np.linspace(*pair, 201))
        expected = literal.margin.min() * literal.stable.all()
        assert ssanc.mix_margin(control, pair) == pytest.approx(expected, abs=6e-3)
        verdicts.add(bool(literal.stable.all()))
    assert verdicts == {True, False}  # each pair is stable, and yet some mixes howl


def _poles(rng):
    return [(0.93 * np.exp(1j * rng.uniform(0, np.pi)), rng.uniform(-0.9, 0.9)) for _ in range(2)]


def test_gain_by_direction():
    responses = np.zeros((2, 3, 4))
    responses[:, :2, 0] = [[1, 1], [-0.5, 1]]
    control = ssanc.ControlFilter([[1.0], [1.0], [0.0]], sample_rate=RATE)
    gains = ssanc.gain_by_direction(control, responses, [[1.0], [0.5], [2.0]], reference=1)
    np.testing.assert_allclose(gains, 20 * np.log10(np.outer([1, 0.5, 2], [2, 0.5])), atol=1e-9)


def test_a_spec_is_still_the_papers():
    assert dataclasses.astuple(ssanc.Spec())[:6] == (1800, 150, 2, 240, 2, 3)
