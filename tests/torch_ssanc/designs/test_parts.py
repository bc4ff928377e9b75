"""Noise weightings, and the limits and tolerances that real parts set, against literal computations."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg, signal

import torch_ssanc as ssanc
from tests.problems import (
    RATE,
    random_biquads,
    random_ears,
    random_filter,
    random_problem,
    relative_error,
    talker_problem,
    taps,
)
from torch_ssanc import refine
from torch_ssanc.loop.tolerance import margins_within
from torch_ssanc.scoring.curves import CurveMeter
from torch_ssanc.scoring.units import score_units


def a_curve(f):
    """IEC 61672 as it is usually printed, on power."""
    ratio = 12194**2 * f**4 / ((f**2 + 20.6**2) * np.sqrt((f**2 + 107.7**2) * (f**2 + 737.9**2)) * (f**2 + 12194**2))
    return ratio**2 * 10**0.2


def spectrum(taps, frequencies):
    return taps @ np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[-1]), frequencies) / RATE)


@pytest.mark.parametrize("weighting", ["a", "half_a", [[0, 0.1], [900, 2], [3000, 0.5]]])
def test_the_weighted_closed_form_solves_the_dense_equations(weighting):
    scene, paths, spec = random_problem(2, mu=0, noise_weighting=weighting)
    size, lags = 2**18, spec.span(paths.shape[-1])
    curve = ssanc.acoustics.bands.weighting_curve(spec.noise_weighting, np.fft.rfftfreq(size, 1 / RATE))
    x = np.fft.irfft(np.fft.rfft(scene.mixture, size) * np.sqrt(curve))
    x /= np.linalg.norm(x[scene.reference])
    delayed = np.array([np.roll(channel, lag) for channel in x for lag in range(lags)])
    correlation = delayed @ delayed.T
    beta = np.linalg.eigvalsh(correlation)[-1] / 1e4
    matrix, vector = np.diag(np.repeat([beta, beta, 30 * beta], spec.taps)), 0
    for path in paths:
        blocks = [linalg.convolution_matrix(np.pad(path, (late, 2 - late)), spec.taps) for late in spec.latencies(3)]
        route = linalg.block_diag(*blocks)
        matrix, vector = matrix + route.T @ correlation @ route / 5, vector + route.T @ correlation[:, 2 * lags] / 5
    assert relative_error(taps(ssanc.design(scene, paths, spec)).ravel(), -np.linalg.solve(matrix, vector)) < 1e-8


def test_a_weighting_moves_every_design_to_the_band_that_it_counts():
    rng = np.random.default_rng(0)
    outer = signal.lfilter([1], [1, -0.98], rng.standard_normal(16_000))
    scene = ssanc.Scene.from_noise([outer, np.roll(outer, 4)], sample_rate=RATE)
    paths, flat = [[0, 0.8, 0.2], [0, 1.0, 0.1]], ssanc.Spec(8, latency_ff=0, beta_ff=3.0, beta_fb=3.0, normalize=False)
    for make in (
        lambda spec: ssanc.design(scene, paths, spec),
        lambda spec: ssanc.design_biquads(scene, paths, spec, ssanc.Chip(1), starts=1),
    ):
        bass, treble = (
            ssanc.evaluate(
                make(dataclasses.replace(flat, noise_weighting=points)), scene, paths, metrics=["nr", "nr_a"]
            )
            for points in ([[100, 1], [200, 0]], [[500, 0], [600, 30]])
        )
        assert treble["nr_a"].mean() > bass["nr_a"].mean() + 1


@pytest.mark.parametrize("kind", ["redesign", "fxnlms"])
def test_adaptation_weights_the_noise(kind):
    rng, paths = np.random.default_rng(0), np.array([[0, 1.0, 0.1]])
    low, high = (
        signal.sosfilt(signal.butter(4, band, "band", fs=RATE, output="sos"), rng.standard_normal(24_000))
        for band in ([50, 150], [1500, 2500])
    )
    x = np.stack([20 * low + high, np.roll(20 * low - high, 3)])  # two taps cannot cancel both
    scene, levels = ssanc.Scene.from_noise(x, sample_rate=RATE), []
    for weighting in ("flat", "a"):
        spec = ssanc.Spec(2, 0, latency_ff=0, latency_fb=1, feedforward_only=True, noise_weighting=weighting)
        start = ssanc.design(scene, paths, spec).scaled([0, 0])
        adaptive = (
            ssanc.AdaptiveController(start, scene, spec, paths)
            if kind == "redesign"
            else ssanc.FxNLMS(start, scene, spec, step=0.002)
        )
        heard = np.abs(np.fft.rfft(ssanc.simulate(adaptive, x, paths[0])[-8000:] * np.hanning(8000))) ** 2
        levels.append(10 * np.log10(heard @ a_curve(np.arange(4001.0))))
    assert levels[1] < levels[0] - 1


@pytest.mark.parametrize("make", [random_filter, random_biquads])
def test_the_metrics_of_what_is_heard(make):
    scene, paths, spec = random_problem(1, samples=8000)
    control, ear = make(0, 0.03), random_ears(paths)[1]
    scores = ssanc.evaluate(control, scene, ear, metrics=["nr_a", "nr_bands", "isolation_a", "hiss"], spec=spec)
    off, on = signal.lfilter(ear.primary[0], 1, scene.noise[1]), ssanc.render(control, scene.noise, ear, reference=1)
    f = np.arange(4001.0)
    outside, before, after = 10 * np.log10(np.abs(np.fft.rfft([scene.noise[1], off, on])) ** 2 @ a_curve(f))
    assert [scores["nr_a"][0], scores["isolation_a"][0]] == pytest.approx([before - after, outside - after], abs=1e-3)
    powers = np.abs(np.fft.rfft([off, on] * signal.windows.tukey(8000, 0.02))) ** 2
    bands = [powers[:, (f >= low) & (f < low * 10**0.1)].sum(-1) for low in 10 ** (np.arange(16.5, 35) / 10)]
    assert scores["nr_bands"][0] == pytest.approx(np.mean([10 * np.log10(off / on) for off, on in bands]), abs=1e-6)
    # A click in each microphone's electronics reaches the ear only through the loudspeaker.
    heard = [
        ssanc.simulate(control, click, ear.replace(primary=None)) - click[-1]
        for click in np.eye(3)[..., None] * np.eye(1, 8000)
    ]
    hiss = (np.abs(np.fft.rfft(heard)) ** 2).sum(0) @ a_curve(f) / a_curve(f).sum()
    assert scores["hiss"][0] == pytest.approx(10 * np.log10(hiss), abs=0.01)


def test_the_curves_of_a_known_filter():
    noise = np.random.default_rng(0).standard_normal(40_000)
    scene, ears = ssanc.Scene.from_noise(noise, sample_rate=RATE), ssanc.Ears([[2.0]], primary=[[0.5]])
    curves = CurveMeter(scene, 1)(ssanc.ControlFilter([[-0.225], [0.0]], sample_rate=RATE), ears)
    assert curves.frequencies[[0, -1]] == pytest.approx([5, 3150], rel=0.01)
    for levels, amplitude in ((curves.passive, 2), (curves.active, 10), (curves.drive, 0.225)):
        np.testing.assert_allclose(levels, 20 * np.log10(amplitude), atol=1e-6)


def literal_margins(control, ears, tolerance, steps=15):
    f = np.linspace(0, RATE / 2, 3001)
    responses = control.stages().at(2 * np.pi * f / RATE)
    rest = 1 + responses[-1] * spectrum(control.model(), f)
    if ears.has_feedback:
        rest = rest - (responses[:-1] * spectrum(ears.feedback - ears.feedback_model, f)).sum(1)
    fed_back = responses[-1] * spectrum(ears.secondary, f)
    loops = [
        rest - fed_back * 10 ** (gain / 20) * np.exp(-2j * np.pi * f * delay * 1e-6)
        for gain in np.linspace(-1, 1, steps) * tolerance.gain
        for delay in np.linspace(-1, 1, steps) * tolerance.delay
    ]
    return np.abs(loops).min((0, 2))


@pytest.mark.parametrize("make", [random_filter, random_biquads])
def test_the_margin_within_a_tolerance_is_that_of_every_gain_and_delay(make):
    control, ears, tolerance = make(3, 0.08), random_ears(random_problem(1)[1]), ssanc.Tolerance(2, 400)
    found, literal = margins_within(control, ears, tolerance), literal_margins(control, ears, tolerance, 61)
    assert found == pytest.approx(literal, abs=1e-3)
    assert (found <= literal + 1e-9).all()
    assert (found < literal_margins(control, ears, tolerance, 2) - 1e-3).any()  # the corners alone miss it


@pytest.mark.parametrize("kind", ["stabilized", "newton", "lbfgs", "biquads"])
def test_designs_keep_hiss_a_gain_curve_and_the_tolerances(kind):
    scene, paths, spec = talker_problem()
    curve, tolerance = [[100, -6], [800, 6]], ssanc.Tolerance(2, 30)
    asked = {"limits": ssanc.Limits(curve, hiss=-6), "tolerance": tolerance, "guard": 2 * paths[:1]}
    if kind == "biquads":
        control = ssanc.design_biquads(scene, paths, spec, ssanc.Chip(2), 0.8, starts=1, **asked)
    else:
        control = ssanc.stabilize(scene, paths, spec, 0.8, **asked)
    if kind in ("newton", "lbfgs"):
        control = refine(control, scene, paths, spec, 0.8, optimizer=kind, iterations=40, **asked)
        assert control.record["improved"]
    f = np.geomspace(1, RATE / 2, 5000)
    over = 20 * np.log10(np.abs(control.stages().at(2 * np.pi * f / RATE))) - np.clip(4 * np.log2(f / 100) - 6, -6, 6)
    hiss = ssanc.evaluate(control, scene, paths, metrics=["hiss"])["hiss"].max()
    margin = literal_margins(control, ssanc.Ears(np.vstack([paths, 2 * paths[:1]])), tolerance).min()
    assert (over.max() <= 0, hiss <= -6, margin >= 0.8) == (True, True, True)
    if kind != "stabilized":  # descent gives way only as far as it must
        assert (over.max() > -1, hiss > -6.5) == (True, True)


def test_the_overshoot_limit_holds_for_a_better_seal():
    scene = ssanc.Scene.from_noise(np.random.default_rng(0).standard_normal(8000), sample_rate=RATE)
    ears, spec = (
        ssanc.Ears([[0, 1.0], [0, 0.9]], primary=[[0, 0, 1.0], [0, 0, 0.8]]),
        ssanc.Spec(4, latency_ff=0, feedforward_only=True),
    )
    sealed, levels = ears.replace(primary=ears.primary / 4), []
    for tolerance in (None, ssanc.Tolerance(leakage=20 * np.log10(4))):
        asked = {"limits": ssanc.Limits(overshoot=3), "tolerance": tolerance}
        control = refine(ssanc.stabilize(scene, ears, spec, **asked), scene, ears, spec, **asked)
        levels.append(ssanc.evaluate(control, scene, sealed, metrics=["overshoot"])["overshoot"].max())
    assert levels[0] > 9 and 2.5 < levels[1] <= 3


def test_a_trim_wins_back_what_the_parts_lose():
    scene = ssanc.Scene.from_noise(np.random.default_rng(0).standard_normal(8000), sample_rate=RATE)
    control, ears = ssanc.ControlFilter([[-0.99], [0.0]], sample_rate=RATE), ssanc.Ears([[1.0]], primary=[[1.0]])
    units = score_units(control, scene, ears, ssanc.Spec(1), ssanc.Tolerance(1))
    np.testing.assert_allclose(units.trimmed["nr"], 40, atol=1e-6)
    assert 12 < units.as_made["nr"].min() < 20  # 2 dB at the very most


@pytest.mark.parametrize("gain", [[[0, 3]], [[20, 3], [10, 6]], [1, 2, 3], "loud"])
def test_a_wrong_gain_curve_is_refused(gain):
    with pytest.raises(ssanc.InputError, match="gain must be"):
        ssanc.Limits(gain)


def test_a_weighting_does_not_stall_the_biquads_at_the_overshoot_limit():
    rate = 48_000
    ears = ssanc.Ears(
        ssanc.simulated_paths(8, rate, 43), primary=ssanc.simulated_primary_paths(8, rate, 43), sample_rate=rate
    )
    noise = signal.lfilter(
        *signal.butter(2, [120, 900], "band", fs=rate), np.random.default_rng(1).standard_normal(rate)
    )
    scene, limits, worst = ssanc.Scene.from_noise(noise, 0, rate), ssanc.Limits(20, 3, -6), {}
    for weighting in ("flat", "half_a"):
        spec = ssanc.Spec(256, latency_ff=3, latency_fb=3, noise_weighting=weighting)
        control = ssanc.design_biquads(scene, ears, spec, ssanc.Chip(6, 192_000), limits=limits, starts=1)
        worst[weighting] = ssanc.evaluate(control, scene, ears, metrics=["nr_a"])["nr_a"].min()
    assert worst["half_a"] > worst["flat"] - 0.3
