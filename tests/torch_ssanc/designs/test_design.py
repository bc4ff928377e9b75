import dataclasses

import numpy as np
import pytest
from scipy import linalg

import torch_ssanc as ssanc
from tests.oracle import Dense, correlation_matrix
from tests.problems import RATE, random_problem, relative_error, taps
from torch_ssanc.acoustics.bands import weighting_curve
from torch_ssanc.numerics.correlation import correlate
from torch_ssanc.numerics.toeplitz import BlockToeplitz


@pytest.mark.parametrize("seed", range(24))
def test_design_solves_the_dense_equations(seed):
    rng = np.random.default_rng(seed)
    length, path_taps = [1, 5, 17, 150][seed % 4], int(rng.integers(2, 20))
    scene, paths, spec = random_problem(
        seed,
        outer=int(rng.integers(1, 5)),
        count=int(rng.integers(1, 7)),
        path_taps=path_taps,
        taps=length,
        mu=10 ** rng.uniform(-3, 3),
        delay=rng.integers(length + 1),
        latency_ff=rng.integers(4),
        latency_fb=rng.integers(4),
        normalize=seed % 3 > 0,
        feedforward_only=seed % 5 == 0,
        beta_ff=0.02 if seed % 7 == 0 else None,
    )
    weights = rng.random(len(paths)) if seed % 2 else None
    control = ssanc.design(scene, paths, spec, weights=weights)
    assert relative_error(taps(control), Dense(scene, spec, path_taps).solve(paths, weights)) < 1e-8
    np.testing.assert_allclose(control.internal_model, np.average(paths, axis=0, weights=weights))


@pytest.mark.parametrize("weighting", ["importance", "speech", [[0, 0.2], [1000, 3], [3000, 0]]])
def test_weighted_speech_term(weighting):
    scene, paths, spec = random_problem(0, weighting=weighting)
    dense = Dense(scene, spec, 9, weighting_curve(spec.weighting, np.fft.rfftfreq(2**16, 1 / RATE)))
    control = ssanc.design(scene, paths, spec)
    assert relative_error(taps(control), dense.solve(paths)) < 1e-8
    cost = ssanc.ExpectedCost(scene, spec, "ideal")(control, paths[0])
    assert cost.item() == pytest.approx(dense.cost(taps(control), paths[0]), rel=1e-9)


def test_a_constant_weighting_scales_mu():
    scene, paths, spec = random_problem(0, weighting=[[100, 4]])
    flat = dataclasses.replace(spec, mu=4 * spec.mu, weighting="flat")
    assert relative_error(taps(ssanc.design(scene, paths, spec)), taps(ssanc.design(scene, paths, flat))) < 1e-10


def test_gain_and_knowing_only_the_mixture_do_not_matter():
    scene, paths, spec = random_problem(2)
    other = ssanc.Scene.from_mixture(1e-4 * scene.mixture, scene.reirs, 4, 1, RATE)
    assert relative_error(taps(ssanc.design(other, paths, spec)), taps(ssanc.design(scene, paths, spec))) < 1e-10


@pytest.mark.parametrize(("samples", "lags"), [(5, 9), (1000, 300), (70_001, 7)])
def test_correlation_across_blocks(samples, lags):
    x = np.random.default_rng(0).standard_normal((2, samples))
    literal = correlation_matrix(x, lags)[:, ::lags].reshape(2, lags, 2).transpose(0, 2, 1)
    np.testing.assert_allclose(correlate(x, lags) / samples, literal, atol=1e-12)


def test_solver_on_a_long_ill_conditioned_matrix():
    column = np.sinc(0.3 * np.arange(1111)) + 1e-8 * (np.arange(1111) == 0)
    target = linalg.toeplitz(column) @ np.random.default_rng(0).standard_normal(1111)
    solution = BlockToeplitz(column[None, None]).solve(target[None])[0]
    assert relative_error(solution, linalg.solve(linalg.toeplitz(column), target)) < 1e-5


def test_stabilize_raises_beta_fb_just_enough():
    scene, paths, spec = random_problem(1)
    guard = 0.2 * paths[:2, :7]
    control = ssanc.stabilize(scene, paths, spec, 0.9, guard=guard)
    assert ssanc.stability(control, paths).meets(0.9)
    assert ssanc.stability(control, guard).meets(0.9)
    less = ssanc.design(scene, paths, dataclasses.replace(spec, beta_fb=control.spec.beta_fb / 1.02))
    assert not ssanc.stability(less, guard).meets(0.9)
    np.testing.assert_array_equal(taps(ssanc.design(scene, paths, control.spec)), taps(control))
    with pytest.raises(ssanc.MarginError, match="no filter meets"):
        ssanc.stabilize(scene, paths, spec, 1.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"speech": s.speech[:, 1:]}, "must match"),
        (lambda s: {"speech": s.speech.T, "noise": s.noise.T}, "last axis"),
        (lambda s: {"noise": s.noise * np.nan}, "noise holds NaN"),
        (lambda s: {"speech": 0 * s.speech, "noise": 0 * s.noise}, "silent"),
        (lambda s: {"reirs": s.reirs[:2]}, "3 channels"),
        (lambda s: {"anticausal": 13}, "anticausal"),
        (lambda s: {"reference": 2}, "outer microphone"),
    ],
)
def test_bad_scenes_are_named(change, message):
    scene = random_problem(0)[0]
    with pytest.raises(ssanc.InputError, match=message):
        ssanc.Scene(**{"speech": scene.speech, "noise": scene.noise, "reirs": scene.reirs} | change(scene))


def test_bad_designs_are_named():
    scene, paths, spec = random_problem(0)
    with pytest.raises(ssanc.InputError, match="reach"):
        ssanc.design(scene, paths, dataclasses.replace(spec, delay=100))
    with pytest.raises(ssanc.InputError, match="silent"):
        ssanc.design(scene, 0 * paths, spec)
    with pytest.raises(ssanc.InputError, match="taps must be a whole number"):
        ssanc.Spec(taps=2.5)
    twins = ssanc.Scene(scene.speech[[0, 0, 2]], scene.noise[[0, 0, 2]], scene.reirs[[0, 0, 2]], 4)
    with pytest.raises(ssanc.InputError, match="singular"):
        ssanc.design(twins, paths, dataclasses.replace(spec, beta_ff=0))
