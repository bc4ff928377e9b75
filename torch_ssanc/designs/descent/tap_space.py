"""An FIR filter's taps as the coordinates of a descent."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from scipy import fft, signal
from scipy.sparse import linalg
from torch import Tensor

from ...acoustics.powers import averaged_form, squared
from ...filters.fir import ControlFilter
from ...numerics.correlation import delay_response
from ...numerics.toeplitz import BlockToeplitz
from ...support.inputs import Array
from ..closed_form import active_channels
from ..grids import UniformGrid
from ..quadratic_form import channel_betas
from .local_model import LocalModel
from .objective import Objective
from .penalized_cost import PenalizedCost

_FLOOR = 1e-7  # of the largest curvature
_SHORTEST_SPAN = 1024  # samples; a closed loop rings on after short filters
_SOLVER_STEPS = 25
_LOADINGS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # shares of the diagonal


class TapSpace:
    """The taps of the free channels, `(channels, taps)`, with the cost on a grid that suits them.

    Args:
        stiffness: Of the penalties at first, relative to the cost's own curvature.

    Attributes:
        hessian: `(F, M, M)`: the ideal-loop cost's curvature at each frequency, smoothed to what the taps can resolve.
        origin: The start's coordinates.
    """

    def __init__(self, start: ControlFilter, objective: Objective, stiffness: float = 30.0) -> None:
        request = objective.request
        spec = objective.spec
        model = start.model()
        self.start = start
        self.active = active_channels(start.channels, spec)
        self.taps = start.weight.shape[-1]
        residual_taps = request.checked.residuals(model, start.channels - 1).shape[-1]
        span = start.span(start.sample_rate) + max(objective.sample.reach, request.ears.reach, residual_taps) - 1
        grid = UniformGrid(request.scene, spec, 2 * fft.next_fast_len(max(span, _SHORTEST_SPAN), real=True))
        self.size = grid.size
        self.origin = start.weight.detach().numpy()[self.active]
        self.latency = delay_response(np.array(start.latencies), grid.size)
        plants = grid.plants(request.ears)
        spectra = grid.sound.plus(spec.mu, grid.speech)
        equal_shares = np.full(len(request.ears), 1 / len(request.ears))
        matrix, _ = averaged_form(spectra, plants, squared(plants.secondary), equal_shares)
        # The taps resolve only so much detail in frequency. A lag window of their length smooths out the rest.
        window = np.zeros(grid.size)
        window[np.arange(1 - self.taps, self.taps)] = signal.windows.parzen(2 * self.taps - 1)
        blurred = np.moveaxis(fft.rfft(fft.irfft(matrix / grid.measure, grid.size) * window), -1, 0)
        self.hessian = blurred + np.diag(channel_betas(spec, start.channels) + _FLOOR * np.abs(blurred).max())
        # Along each channel's response, when the other channels are free to follow.
        curvature = grid.measure / np.einsum("fkk->kf", np.linalg.inv(self.hessian)).real
        self.cost = PenalizedCost(objective, grid, None, model, stiffness * curvature)
        self._measure = grid.measure
        self._precision = 1e-3 if request.limits else 3e-2
        self._invert: Callable[[Array], Array] | None = None

    def control(self, point: Array) -> ControlFilter:
        return self.start.with_weight(self._all_channels(point))

    def responses(self, point: Array) -> Tensor:
        return torch.from_numpy(fft.rfft(self._all_channels(point), self.size) * self.latency)

    def step(self, point: Array, model: LocalModel, damping: float, fresh: bool) -> Array:
        """By conjugate gradients. The curvature is Toeplitz plus Hankel, and the first part's inverse preconditions."""
        active = self.active
        latency = self.latency[active]
        hermitian, symmetric = (part.numpy()[active][:, active] for part in (model.hermitian, model.symmetric))
        hermitian[np.diag_indices(len(active))] += damping * self.cost.damping_curvature().numpy()[active]
        hermitian = latency.conj()[:, None] * hermitian * latency / self._measure
        symmetric = (latency[:, None] * symmetric * latency).conj() / self._measure
        rows = self._along_taps(model.rows.resolve_conj().numpy()).reshape(len(model.rows), point.size)
        if self._invert is None or fresh:
            self._invert = _approximate_inverse(fft.irfft(hermitian, self.size)[..., : self.taps])
        invert = self._invert

        def curved(change: Array) -> Array:
            spectra = fft.rfft(change.reshape(point.shape), self.size)
            mixed = np.einsum("klf,lf->kf", hermitian, spectra) + np.einsum("klf,lf->kf", symmetric, spectra.conj())
            along_rows = np.einsum("n,np->p", np.einsum("np,p->n", rows, change), rows)
            return fft.irfft(mixed, self.size)[:, : self.taps].ravel() + along_rows

        def operator(function: Callable[[Array], Array]) -> linalg.LinearOperator:
            return linalg.LinearOperator((point.size, point.size), function, dtype=float)

        preconditioner = operator(lambda residual: invert(residual.reshape(point.shape)).ravel())
        slope = self._along_taps(model.slope.numpy()).ravel()
        step, _ = linalg.cg(operator(curved), -slope, rtol=self._precision, maxiter=_SOLVER_STEPS, M=preconditioner)
        return step.reshape(point.shape)

    def _along_taps(self, slopes: Array) -> Array:
        """From slopes `(..., M, F)` along the responses to those along the taps."""
        spectra = (slopes * self.latency)[..., self.active, :].conj() / self._measure
        return fft.irfft(spectra, self.size)[..., : self.taps]

    def _all_channels(self, point: Array) -> Array:
        weight = np.zeros((self.start.channels, self.taps))
        weight[self.active] = point
        return weight


def _approximate_inverse(column: Array) -> Callable[[Array], Array]:
    """A preconditioner from the first block column `(M, M, taps)` of a Toeplitz matrix that may be all but singular.

    It only steers the solver, so its diagonal can be raised until rounding no longer breaks the recursion.
    """
    diagonal = np.arange(len(column))
    for loading in _LOADINGS:
        loaded = column.copy()
        loaded[diagonal, diagonal, 0] *= 1 + loading
        with suppress(np.linalg.LinAlgError):
            return BlockToeplitz(loaded).inverse()
    return lambda residual: residual
