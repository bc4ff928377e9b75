"""The closed form and a refinement step at the paper's size, beside their dense and time-domain baselines."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import linalg

import torch_ssanc as ssanc
from benchmarks.measuring import isolated, relative_error, timed
from torch_ssanc.designs.closed_form import NormalEquations
from torch_ssanc.filters.fir import causal_fir


def rows() -> Iterator[list[str]]:
    problem = ssanc.Problem.load("paper")
    scene, paths = problem.scene, problem.ears.paths
    data = (scene.speech, scene.noise, scene.reirs, scene.anticausal, scene.reference)
    (dense_time, dense), dense_memory = isolated(_cholesky, data, paths)
    yield ["baseline: Cholesky of the 9000 x 9000 equations", f"{dense_time:.2f} s", f"{dense_memory:.0f}", "", ""]
    (base, again, weight, _), memory = isolated(_design, data, paths, 1, 1800)
    error = f"{relative_error(weight, dense):.0e}"
    yield ["design from audio", f"{base:.3f} s", f"{memory:.0f}", error, f"{dense_time / base:.0f} x faster"]
    yield ["another mu", f"{again:.3f} s", "", "", f"{dense_time / again:.0f} x faster"]
    for label, *sizes in (
        ("paths", ssanc.simulated_paths(440), 1, 1800),
        ("duration", paths, 10, 1800),
        ("taps", paths, 1, 18000),
    ):
        (seconds, _, _, residual), memory = isolated(_design, data, *sizes)
        cells = [f"{seconds:.3f} s", f"{memory:.0f}", f"residual {residual:.0e}", f"{seconds / base:.1f} x the time"]
        yield [f"design, 10 x the {label}", *cells]
    (slow, exact), memory = isolated(_step, data, paths, True)
    yield ["baseline: gradient by filtering the audio, ideal loop", f"{slow:.2f} s", f"{memory:.0f}", "", ""]
    (fast, gradient), memory = isolated(_step, data, paths, False)
    error = f"{relative_error(gradient, exact):.0e} (ideal loop)"
    yield [
        "gradient of `ExpectedCost`, closed loop",
        f"{fast:.3f} s",
        f"{memory:.0f}",
        error,
        f"{slow / fast:.0f} x faster",
    ]


def _design(
    data: tuple[Any, ...], paths: np.ndarray, repeats: int, taps: int
) -> tuple[float, float, np.ndarray, float]:
    data, spec = (np.tile(data[0], repeats), np.tile(data[1], repeats), *data[2:]), ssanc.Spec(taps)
    seconds, control = timed(lambda: ssanc.design(ssanc.Scene(*data), paths, spec))
    scene, weight = ssanc.Scene(*data), control.weight.detach().numpy()
    again, _ = timed(lambda: ssanc.design(scene, paths, dataclasses.replace(spec, mu=10)))
    equations = NormalEquations.of(scene, paths, spec)
    return seconds, again, weight, relative_error(equations.matrix(equations.spec) @ weight, equations.target)


def _cholesky(data: tuple[Any, ...], paths: np.ndarray) -> tuple[float, np.ndarray]:
    """Only the factorisation is timed, with the faster of SciPy and torch."""
    equations = NormalEquations.of(ssanc.Scene(*data), paths, ssanc.Spec())
    column, channels = equations.matrix(equations.spec).column, range(equations.channels)
    matrix = np.block(
        [[linalg.toeplitz(column[row, other], column[other, row]) for other in channels] for row in channels]
    )
    with_torch = timed(lambda: torch.linalg.cholesky(torch.from_numpy(matrix)), 1, warm_up=False)[0]
    with_scipy, factor = timed(
        lambda: linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False), 1, warm_up=False
    )
    return min(with_torch, with_scipy), linalg.cho_solve(factor, equations.target.ravel()).reshape(len(column), -1)


def _step(data: tuple[Any, ...], paths: np.ndarray, literal: bool) -> tuple[float, np.ndarray]:
    """Seconds for cost and gradient, and the ideal loop's gradient."""
    scene = ssanc.Scene(*data)
    spec = ssanc.resolve(scene, ssanc.Spec(), paths.shape[-1])
    control = ssanc.design(scene, paths, dataclasses.replace(spec, mu=10))
    x = scene.mixture / np.sqrt(np.mean(scene.mixture[scene.reference] ** 2))

    def by_filtering() -> torch.Tensor:
        heard = []
        for signals in (x, scene.reirs):
            padded = torch.tensor(np.pad(signals, [(0, 0), (0, spec.span(paths.shape[-1]))]))
            drive = control(padded)[None]
            heard.append(torch.stack([padded[-1] + causal_fir(drive, torch.tensor(path)[None]) for path in paths]))
        heard[1][:, scene.anticausal + spec.delay] -= spec.alpha
        effort = spec.beta_ff * control.weight[:-1].square().sum() + spec.beta_fb * control.weight[-1].square().sum()
        return (heard[0].square().sum() / x.shape[-1] + spec.mu * heard[1].square().sum()) / len(paths) + effort

    if literal:
        return timed(lambda: torch.autograd.grad(by_filtering(), control.weight)[0].numpy(), 2)
    closed, ideal = (ssanc.ExpectedCost(scene, spec, loop) for loop in ("closed", "ideal"))
    seconds, _ = timed(lambda: torch.autograd.grad(closed(control, paths), control.weight), 20)
    return seconds, torch.autograd.grad(ideal(control, paths), control.weight)[0].numpy()
