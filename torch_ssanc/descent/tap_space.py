"""An FIR filter's taps as the coordinates of a descent."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from scipy import fft, signal
from scipy.sparse import linalg
from torch import Tensor

from ..control import ControlFilter
from ..designs.closed_form import active_channels
from ..designs.quadratic_form import channel_betas
from ..inputs import Array
from ..numerics.correlation import delay_response
from ..numerics.toeplitz import BlockToeplitz
from ..powers import averaged_form, squared
from .constrained_cost import ConstrainedCost
from .goal import Goal
from .grids import UniformGrid
from .local_model import LocalModel

_FLOOR = 1e-7  # of the largest curvature
_SOLVER_STEPS = 25
_LOADINGS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # shares of the diagonal


class TapSpace:
    """The taps of the free channels, `(channels, taps)`, with the cost on a grid that suits them.

    Args:
        stiffness: Of the penalties at first, relative to the cost's own curvature.

    Attributes:
        hessian: `(F, M, M)`: the ideal-loop cost's curvature at each frequency, blurred as so many taps blur it.
        origin: The start's coordinates.
    """

    def __init__(self, start: ControlFilter, goal: Goal, stiffness: float = 30.0) -> None:
        promises, spec, model = goal.promises, goal.spec, start.model()
        self.start, self.active, self.taps = start, active_channels(start.channels, spec), start.weight.shape[-1]
        longest = max(
            goal.sample.reach, promises.ears.reach, promises.checked.residuals(model, start.channels - 1).shape[-1]
        )
        grid = UniformGrid(promises.scene, spec, start.span(start.sample_rate) + longest - 1)
        self.size, self.origin = grid.size, start.weight.detach().numpy()[self.active]
        self.latency = delay_response(np.array(start.latencies), grid.size)
        plants, count = grid.plants(promises.ears), len(promises.ears)
        matrix = averaged_form(
            grid.sound.plus(spec.mu, grid.speech), plants, squared(plants.secondary), np.full(count, 1 / count)
        )[0]
        window = np.zeros(grid.size)
        window[np.arange(1 - self.taps, self.taps)] = signal.windows.parzen(2 * self.taps - 1)
        blurred = np.moveaxis(fft.rfft(fft.irfft(matrix / grid.measure, grid.size) * window), -1, 0)
        self.hessian = blurred + np.diag(channel_betas(spec, start.channels) + _FLOOR * np.abs(blurred).max())
        # Along each channel's response, when the other channels are free to follow.
        curvature = grid.measure / np.einsum("fkk->kf", np.linalg.inv(self.hessian)).real
        self.cost = ConstrainedCost(grid, promises, spec, model, stiffness * curvature)
        self._measure, self._precision = grid.measure, 1e-3 if promises.limits else 3e-2
        self._invert: Callable[[Array], Array] | None = None

    def control(self, point: Array) -> ControlFilter:
        return self.start.with_weight(self._all_channels(point))

    def responses(self, point: Array) -> Tensor:
        return torch.from_numpy(fft.rfft(self._all_channels(point), self.size) * self.latency)

    def step(self, point: Array, model: LocalModel, damping: float, fresh: bool) -> Array:
        """By conjugate gradients. The curvature is Toeplitz plus Hankel, and the first part's inverse preconditions."""
        latency, active, diagonal = self.latency[self.active], self.active, np.arange(len(self.active))
        hermitian, symmetric = (part.numpy()[active][:, active] for part in (model.hermitian, model.symmetric))
        hermitian[diagonal, diagonal] += damping * self.cost.reluctance().numpy()[active]
        hermitian = latency.conj()[:, None] * hermitian * latency / self._measure
        symmetric = (latency[:, None] * symmetric * latency).conj() / self._measure
        rows = self._pulled(model.rows.resolve_conj().numpy()).reshape(len(model.rows), point.size)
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
        slope = self._pulled(model.slope.numpy()).ravel()
        step, _ = linalg.cg(operator(curved), -slope, rtol=self._precision, maxiter=_SOLVER_STEPS, M=preconditioner)
        return step.reshape(point.shape)

    def _pulled(self, slopes: Array) -> Array:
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
