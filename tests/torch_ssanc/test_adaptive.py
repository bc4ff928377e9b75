"""The adaptive filter as a layer and a file, its design, and its update."""

import itertools

import numpy as np
import pytest
import torch
from scipy import optimize, signal

import torch_ssanc as ssanc
from tests.conftest import ROOT
from tests.problems import RATE, random_biquads, random_ears, random_problem, relative_error
from torch_ssanc.designs.request import DesignRequest
from torch_ssanc.designs.shapes.closed_form import closed_form_shapes, require_adaptable
from torch_ssanc.results.adaptation import seal_course
from torch_ssanc.scoring.playback import leakage_at
from torch_ssanc.streaming.seal import bounded_step


def random_adaptive(seed=0):
    """Two outer microphones, 4 sections in the bank and 3 shapes."""
    rng = np.random.default_rng(seed)
    poles = np.column_stack([rng.uniform(0.05, 0.6, 4), rng.uniform(0.8, 1.5, 4)])
    offset, shapes, plant = (0.1 * rng.standard_normal(shape) for shape in ((4, 2), (3, 4, 2), (257, 2)))
    bounds, weights = [[-1, 2], [-0.5, 0.5], [0, 1]], [0.7, -0.3, 0.2]
    settings = {"sample_rate": RATE, "latency_ff": 1, "latency_fb": 2}
    return ssanc.AdaptiveFilter(random_biquads(seed).sos, poles, offset, shapes, bounds, plant, 1, weights, **settings)


def literal_output(control, x):
    sos, poles, offset, shapes, weights = (
        getattr(control, name).detach().numpy() for name in ("sos", "poles", "offset", "shapes", "weights")
    )
    late = [np.pad(row, (latency, 0))[: len(row)] for row, latency in zip(x, (1, 1, 2), strict=True)]
    y = sum(signal.sosfilt(sections, row) for sections, row in zip(sos, late, strict=True))
    for (f, q), mix in zip(poles, offset + np.tensordot(weights, shapes, 1), strict=True):
        low = band = 0.0
        for n, sample in enumerate(late[1]):
            low += f * band
            band += f * (sample - low - q * band)
            y[n] += mix[0] * low + mix[1] * band
    return y


def test_the_layer_its_response_and_its_frozen_biquads_are_the_literal_filter():
    control, x = random_adaptive(), np.random.default_rng(1).standard_normal((3, 300))
    expected = literal_output(control, x)
    by_spectra = np.fft.irfft((control.response_on_grid(4096, RATE) * np.fft.rfft(x, 4096)).sum(0))[:300]
    for actual in (control(torch.tensor(x)).detach(), control.frozen()(torch.tensor(x)).detach(), by_spectra):
        assert relative_error(actual, expected) < 1e-7


def test_it_is_differentiable_in_its_shapes_and_weights():
    control, x = random_adaptive(), torch.tensor(np.random.default_rng(1).standard_normal((3, 20)))

    def output(shapes, weights):
        return torch.func.functional_call(control, {"shapes": shapes, "weights": weights}, x)

    assert torch.autograd.gradcheck(output, (control.shapes, control.weights))


def test_a_file_of_version_3():
    """It was saved from `random_adaptive()`. Never write it again."""
    control, x = ssanc.load(ROOT / "tests" / "fixtures" / "version3.safetensors"), np.eye(3, 200)
    assert isinstance(control, ssanc.AdaptiveFilter) and control.bounds[0].tolist() == [-1, 2]
    assert relative_error(control(torch.tensor(x)).detach(), literal_output(random_adaptive(), x)) < 1e-9


def test_the_bounded_step_is_the_minimum_in_the_box():
    rng = np.random.default_rng(0)
    root, target, lower, upper = rng.standard_normal((7, 4)), rng.standard_normal(7), -np.full(4, 0.1), np.full(4, 0.3)
    expected = optimize.lsq_linear(root, target, (lower, upper), method="bvls").x
    assert np.isin(expected, [-0.1, 0.3]).any()
    np.testing.assert_allclose(bounded_step(root.T @ root, -root.T @ target, lower, upper, 300), expected, atol=1e-8)


def test_the_limits_hold_for_any_weights(earbud_run):
    control, problem = earbud_run.program.first, earbud_run.problem
    ears, bounds = problem.ears.at(problem.ears.design), control.bounds.numpy()
    assert np.ptp(bounds, axis=1).min() > 0.1 and control.record["improved"]
    for weights in [*itertools.product(*bounds), np.random.default_rng(0).uniform(*bounds.T)]:
        responses, paths = (
            control.replaced(weights=weights).response_on_grid(48_000, 48_000),
            np.fft.rfft(ears.secondary, 48_000),
        )
        assert 20 * np.log10(np.abs(responses).max()) < 20.01
        assert np.abs(1 - responses[-1] * paths).min() > 0.499
        assert ssanc.evaluate(control.frozen(weights), problem.scene, ears[0], metrics=["hiss"])["hiss"][0] < -2.9


def test_the_score_is_that_of_the_device_in_time(earbud_run):
    control, problem = earbud_run.program.first, earbud_run.problem
    scene, ear = problem.evaluation_scene, problem.ears.at(problem.ears.held_out[0])
    x = scene.noise * 0.1 / np.abs(scene.noise[0]).max()
    x[-1] = leakage_at(x, ear, 0)
    heard, settled = ssanc.simulate(control, x, ear.secondary[0]), slice(2 * 48_000, None)
    expected = 10 * np.log10(np.sum(x[-1, settled] ** 2) / np.sum(heard[settled] ** 2))
    assert ssanc.evaluate(control, scene, ear, metrics=["nr"])["nr"][0] == pytest.approx(expected, abs=0.05)


def test_it_follows_a_seal_that_changes(earbud_run):
    control, ears = earbud_run.program.first, earbud_run.problem.ears
    noise = np.tile(earbud_run.problem.evaluation_scene.noise[:1, : 4 * 48_000], 3)  # each third has the same sound
    scene, (sealed, loose) = ssanc.Scene.from_noise(noise, sample_rate=48_000), map(ears.at, ears.held_out[[0, 2]])
    filters = {"adaptive": control, "still": control.replaced(bounds=0 * control.bounds)}
    changing, staying = (seal_course(filters, scene, first, loose).levels for first in (sealed, loose))
    after_two_seconds = slice(60, 80)
    assert changing["adaptive"][after_two_seconds].mean() > staying["adaptive"][after_two_seconds].mean() - 1
    assert changing["adaptive"][after_two_seconds].mean() > changing["still"][after_two_seconds].mean() + 1


def test_with_acoustic_feedback_the_margin_holds_for_any_weights():
    scene, paths, spec = random_problem(0, samples=4000)
    scene, ears = ssanc.Scene.from_noise(scene.noise, 1, RATE), random_ears(paths)
    ears = ears.replace(feedback=2 * ears.feedback, sample_rate=RATE)
    fixed = ssanc.design_biquads(scene, ears, spec, ssanc.Chip(2), margin=0.65, starts=1)
    control = closed_form_shapes(DesignRequest(scene, ears, spec, margin=0.6), fixed, 2)
    bounds = control.bounds.numpy()
    assert np.ptp(bounds, axis=1).min() > 0
    for weights in [*itertools.product(*bounds), *np.random.default_rng(0).uniform(*bounds.T, (3, 2))]:
        assert ssanc.stability(control.frozen(weights), ears).margin.min() > 0.599


def test_a_talker_and_missing_primary_paths_are_refused():
    scene, paths, spec = random_problem(0)
    with pytest.raises(ssanc.InputError, match="would cancel the talker"):
        require_adaptable(DesignRequest(scene, random_ears(paths), spec), 2)
    with pytest.raises(ssanc.InputError, match=r"need paths\.primary"):
        require_adaptable(DesignRequest(ssanc.Scene.from_noise(scene.noise, 1, RATE), paths, spec), 2)
