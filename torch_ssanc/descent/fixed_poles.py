"""The closed form for biquads. With poles fixed and sections in parallel, the response is linear in the numerators."""

import numpy as np
import torch
from scipy import linalg

from ..inputs import Array
from ..numerics.sections import PASS_THROUGH
from ..powers import averaged_form, squared
from .constrained_cost import ConstrainedCost
from .section_space import BILINEAR

_RAISES, _GROWTH = 60, 2.0


class FixedPoles:
    """On each channel `d + sum_n (a_n + b_n s / p_n) / (1 + s / (Q_n p_n) + (s / p_n)^2)`, as in `SectionSpace`.

    Args:
        poles: For each channel, `(sections, 2)`: the frequency in Hz and Q.
        settings: The filter's sample rate and latencies.
    """

    def __init__(self, cost: ConstrainedCost, poles: list[Array], settings: dict[str, int]) -> None:
        rate = settings["sample_rate"]
        angles = 2 * np.pi * cost.grid.frequencies / rate
        s, self._cost = 1j * np.tan(np.minimum(angles, np.pi - 1e-6) / 2), cost
        self._poles = [np.column_stack([np.tan(np.pi * each[:, 0] / rate), each[:, 1]]) for each in poles]
        latencies, bases = [settings["latency_ff"]] * (len(poles) - 1) + [settings["latency_fb"]], []
        for each, latency in zip(self._poles, latencies, strict=True):
            ratio = s / each[:, :1]
            low = 1 / (1 + ratio / each[:, 1:] + ratio**2)
            bases.append(
                np.vstack([s**0, low, ratio * low])[: (2 * len(each) + 1) * bool(len(each))]
                * np.exp(-1j * latency * angles)
            )
        self._channel = np.concatenate([np.full(len(basis), index) for index, basis in enumerate(bases)])
        self._basis = np.vstack(bases)

    def solve(self, shares: Array, caution: tuple[float, float] = (1.0, 1.0)) -> Array:
        """Sections `(K+1, S, 6)` from the ideal loop's normal equations, averaged over the ears with `shares`.

        The outer and the inner channels are regularised, from `caution` times a trace amount, until the promises hold.
        """
        cost, basis, channel = self._cost, self._basis, self._channel
        plants, spectra = cost.checked.plants.map(torch.Tensor.numpy), cost.spectra.map(torch.Tensor.numpy)
        matrix, vector = averaged_form(spectra, plants, squared(plants.secondary), shares)
        matrix[np.diag_indices(len(matrix))] += cost.ridge.numpy()
        gram = np.hstack(
            [((basis.conj() * matrix[channel, k]) @ basis[channel == k].T).real for k in range(len(matrix))]
        )
        target = -(basis.conj() * vector[channel]).real.sum(-1)
        # The same weight in each cell, since the limits hold at every frequency however quiet.
        ridge = (basis.conj() @ basis.T).real * np.equal.outer(channel, channel) / basis.shape[-1]
        betas, inner = 1e-6 * cost.scale * np.array(caution), (channel == len(matrix) - 1).astype(int)
        for _ in range(_RAISES):
            weights = linalg.lstsq(gram + betas[inner] * ridge, target, cond=1e-14)[0]
            taps = np.array([weights[channel == k] @ basis[channel == k] for k in range(len(matrix))])
            terms = cost.terms(torch.from_numpy(taps))
            outer_fails = "gain" in terms.excess and bool((terms.excess["gain"][:-1] > 0).any())
            inner_fails = "gain" in terms.excess and bool((terms.excess["gain"][-1] > 0).any())
            if (terms.loop.real < cost.floor).any():
                inner_fails, outer_fails = (
                    True,
                    outer_fails or (cost.checked.residuals.shape[1] > 1 and self._outer_rings(taps)),
                )
            if not (outer_fails or inner_fails) and not (
                "overshoot" in terms.excess and (terms.excess["overshoot"] > 0).any()
            ):
                break
            blamed = [outer_fails, inner_fails] if outer_fails or inner_fails else betas <= betas.min() * 1.5
            betas *= np.where(blamed, _GROWTH, 1)
        cascades = [_cascade(poles, weights[channel == k]) for k, poles in enumerate(self._poles)]
        longest = max(map(len, cascades))
        return np.stack([np.vstack([each, *[PASS_THROUGH] * (longest - len(each))]) for each in cascades])

    def _outer_rings(self, taps: Array) -> bool:
        """Whether acoustic feedback alone uses up half of the room above the margin."""
        returned = (taps[:-1] * self._cost.checked.residuals[:, :-1].numpy()).sum(1)
        return bool(returned.real.max() > (1 - self._cost.floor) / 2)


def _cascade(poles: Array, weights: Array) -> Array:
    """The parallel form as sections `(n, 6)` in series, through its zeros. They are paired with the poles in order."""
    count = len(poles)
    if not count or not weights.any():
        return np.array([[0.0, 0, 0, 1, 0, 0]])
    # A state-space model, with states low-pass and band-pass. Its zeros are the pencil's eigenvalues.
    (frequency, quality), index = poles.T, np.arange(count)
    system = np.zeros((2 * count + 1, 2 * count + 1))
    system[index, count + index], system[count + index, index] = frequency, -frequency
    system[count + index, count + index], system[count + index, -1] = -frequency / quality, frequency
    system[-1] = np.roll(weights, -1) / np.abs(weights).max()
    system[-1, -1] = np.copysign(max(abs(system[-1, -1]), 1e-9), system[-1, -1])
    zeros = linalg.eigvals(system[:-1, :-1] - np.outer(system[:-1, -1], system[-1, :-1]) / system[-1, -1])
    real = np.array(sorted(zeros[zeros.imag == 0].real, key=abs)).reshape(-1, 2)
    pairs = sorted(
        [*real, *([zero, zero.conj()] for zero in zeros[zeros.imag > 0])], key=lambda pair: abs(np.prod(pair))
    )
    top = np.array([np.poly(pair).real[::-1] for pair in pairs])
    bottom = np.column_stack([frequency**2, frequency / quality, frequency**0])[np.argsort(frequency)]
    top[0] *= system[-1, -1] * np.abs(weights).max()
    sos = np.hstack([top @ BILINEAR, bottom @ BILINEAR])
    return sos / sos[:, 3:4]
