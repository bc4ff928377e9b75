"""Biquads as the coordinates of a descent.

A section is held as an analogue one under the bilinear map `s = j tan(pi f / rate)`, which is exact:
`(n0 + n1 s / w + n2 (s / w)^2) / (1 + s / (Q p) + (s / p)^2)`. The coordinates are `n0, n1, n2, log p, log Q`, so a
pole cannot leave the unit circle, and one at 20 Hz moves as easily as one at 20 kHz. `p` is `tan(pi f / rate)` at
the pole's frequency, and `w`, in the same unit, is a fixed scale near the start's zeros.
"""

import math

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from ...filters.biquads import BiquadFilter
from ...numerics.blocker import blocker_response, split_blocker, with_blocker
from ...numerics.stages import is_audible, is_used
from ...support.inputs import Array
from .local_model import LocalModel
from .penalized_cost import PenalizedCost

# From (1, s, s^2) to powers of 1/z, all times (1 + 1/z)^2.
BILINEAR = np.array([[1.0, 2, 1], [1, 0, -1], [1, -2, 1]])
_Q_RANGE = (0.01, 5.0)  # a sharper resonance could hide between the grid's points
_HIGHEST_POLE = 30.0
_LOWEST_HZ = 15.0
_RESPONSE_DAMPING = 0.03
_COORDINATE_DAMPING = 0.01
_CORRECTIONS = 3


class SectionCoordinates:
    """The used sections of `start`, `(sections, 5)`; `origin` is where it lies. A DC blocker stays as it is.

    Args:
        frequencies: In Hz; the responses are given there.
        lowest_pole: In radians a sample.
    """

    def __init__(self, start: BiquadFilter, frequencies: Array, lowest_pole: float = 0.0) -> None:
        self.start = start
        sos, self._blocker = split_blocker(start.stages().sos)
        self._sos = sos
        self._used = is_used(sos) & is_audible(sos)[:, None]
        self._channel = np.nonzero(self._used)[0]
        self._rows = [np.flatnonzero(self._channel == channel) for channel in range(start.channels)]
        angles = 2 * np.pi * frequencies / start.sample_rate
        self._s = 1j * np.tan(np.minimum(angles, np.pi - 1e-6) / 2)
        self._fixed = np.exp(-1j * np.outer(start.latencies, angles)) * is_audible(sos)[:, None]
        self._fixed *= blocker_response(self._blocker, angles)
        top, bottom = (part @ np.linalg.inv(BILINEAR) for part in np.split(sos[self._used], 2, axis=-1))
        pole = np.sqrt(bottom[:, 0] / bottom[:, 2])
        lowest = max(lowest_pole, 2 * np.pi * _LOWEST_HZ / start.sample_rate) / 2
        zero = np.sqrt((np.abs(top[:, 0]) + 1e-300) / (np.abs(top[:, 2]) + 1e-300))
        self._scales = np.clip(zero, lowest, _HIGHEST_POLE)[:, None] ** np.arange(3.0)
        numerators = top * self._scales / bottom[:, :1]
        quality = bottom[:, 0] / (pole * bottom[:, 1])
        self.origin = np.column_stack([numerators, np.log(pole), np.log(quality)])
        self._low = np.minimum([-np.inf, -np.inf, -np.inf, math.log(lowest), math.log(_Q_RANGE[0])], self.origin)
        self._high = np.maximum([np.inf, np.inf, np.inf, math.log(_HIGHEST_POLE), math.log(_Q_RANGE[1])], self.origin)
        self._powers = self._s ** np.arange(3.0)[:, None] / self._scales[..., None]

    def control(self, point: Array) -> BiquadFilter:
        pole, quality = np.exp(point[:, 3:].T)
        bottom = np.column_stack([pole**0, 1 / (quality * pole), pole**-2]) @ BILINEAR
        sos = self._sos.copy()
        sos[self._used] = np.hstack([point[:, :3] / self._scales @ BILINEAR, bottom]) / bottom[:, :1]
        return self.start.with_sos(with_blocker(sos, self._blocker))

    def responses(self, point: Array) -> Tensor:
        sections, *_ = self._parts(point)
        return torch.from_numpy(self._fixed * [sections[rows].prod(0) for rows in self._rows])

    def differentiable_responses(self, point: Tensor) -> Tensor:
        """`responses`, for autograd."""
        ratio = torch.from_numpy(self._s) * torch.exp(-point[:, 3:4])
        numerators = (point[:, :3, None] * torch.from_numpy(self._powers)).sum(1)
        sections = numerators / (1 + ratio * torch.exp(-point[:, 4:]) + ratio * ratio)
        return torch.from_numpy(self._fixed) * torch.stack([sections[rows].prod(0) for rows in self._rows])

    def within_range(self, point: Tensor) -> Tensor:
        return point.clamp(torch.from_numpy(self._low), torch.from_numpy(self._high))

    def _parts(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """Each `(sections, F)`: the response, one over its denominator, and that denominator's `s` and `s^2` terms."""
        ratio = self._s * np.exp(-point[:, 3:4])
        middle = ratio * np.exp(-point[:, 4:])
        last = ratio * ratio
        inverse = 1 / (1 + middle + last)
        return np.einsum("nc,ncf->nf", point[:, :3], self._powers) * inverse, inverse, middle, last


class SectionSpace(SectionCoordinates):
    """Those coordinates on a cost's grid, with Gauss-Newton steps."""

    def __init__(self, start: BiquadFilter, cost: PenalizedCost, lowest_pole: float = 0.0) -> None:
        super().__init__(start, cost.grid.frequencies, lowest_pole)
        self.cost = cost

    def step(self, point: Array, model: LocalModel, damping: float, fresh: bool) -> Array:
        """Levenberg and Marquardt's; a coordinate that is pressed against its bound stays there."""
        jacobian = torch.from_numpy(self._jacobian(point))
        blocks = [slice(5 * rows[0], 5 * rows[-1] + 5) if len(rows) else slice(0) for rows in self._rows]
        on_responses = torch.diag_embed(self.cost.damping_curvature().T).permute(1, 2, 0)
        hermitian = model.hermitian + damping * _RESPONSE_DAMPING * on_responses
        slope, matrix = self._normal_equations(jacobian, blocks, model, hermitian)
        held_low = (point.ravel() <= self._low.ravel()) & (slope > 0)
        held_high = (point.ravel() >= self._high.ravel()) & (slope < 0)
        free = ~(held_low | held_high)
        # A step is also kept short against the section's own size, beyond which the model means little.
        sizes = np.ones_like(point)
        sizes[:, :3] = np.abs(point[:, :3]).max(-1, keepdims=True) + 1e-30
        on_coordinates = damping * _COORDINATE_DAMPING * self.cost.scale / sizes.ravel() ** 2
        matrix[np.diag_indices(len(matrix))] += 1e-12 * np.diag(matrix) + on_coordinates
        try:
            factor = linalg.cho_factor(matrix[free][:, free])
        except (linalg.LinAlgError, ValueError):
            return np.zeros_like(point)  # the descent then damps more

        def moved(origin: Array, slope: Array) -> Array:
            change = np.zeros(point.size)
            change[free] = -linalg.cho_solve(factor, slope[free], check_finite=False)
            return np.clip(origin + change.reshape(point.shape), self._low, self._high)

        # The responses are far from linear in the coordinates, so a step misses the responses that the model aimed
        # for. A few more solves with the same factor correct for that miss.
        best = there = moved(point, slope)
        columns = jacobian.numpy()
        aim = self.responses(point).numpy() + [(there - point).ravel()[block] @ columns[block] for block in blocks]
        least = np.inf
        for _ in range(_CORRECTIONS):
            miss = self.responses(there).numpy() - aim
            pull = (hermitian.numpy() * miss).sum(1).conj() + (model.symmetric.numpy() * miss).sum(1)
            distance = (pull * miss).real.sum()
            if not distance < least:
                break
            least = distance
            best = there
            there = moved(there, np.concatenate([(columns[block] @ pull[k]).real for k, block in enumerate(blocks)]))
        return best - point

    def _normal_equations(
        self, jacobian: Tensor, blocks: list[slice], model: LocalModel, hermitian: Tensor
    ) -> tuple[Array, Array]:
        """The model's slope `(n,)` and curvature `(n, n)` in the n coordinates. `blocks` holds each channel's."""
        upper = torch.zeros(len(jacobian), len(jacobian), dtype=torch.float64)  # one triangle, since it is symmetric
        along = []
        for channel, block in enumerate(blocks):
            above = torch.from_numpy(self._channel.repeat(5)[: block.stop])
            left = jacobian[: block.stop]
            left = left * hermitian[above, channel].conj() + (left * model.symmetric[above, channel]).conj()
            upper[: block.stop, block] = _real_products(left, jacobian[block])
            slope_and_rows = torch.cat([model.slope[None, channel], model.rows[:, channel]])
            along.append(_real_products(slope_and_rows.conj(), jacobian[block]))
        slopes = torch.cat(along, dim=1)
        rows = slopes[1:]
        return slopes[0].numpy(), (upper.triu() + upper.triu(1).T + rows.T @ rows).numpy()

    def _jacobian(self, point: Array) -> Array:
        """`(5 sections, F)`: of the response of the channel that each coordinate belongs to."""
        sections, inverse, middle, last = self._parts(point)
        others = np.empty_like(sections)  # for each section, the product of all else on its channel
        for fixed, rows in zip(self._fixed, self._rows, strict=True):
            before = np.cumprod(np.vstack([fixed, sections[rows]]), axis=0)[:-1]
            after = np.cumprod(np.vstack([sections[rows], fixed**0])[::-1], axis=0)[::-1][1:]
            others[rows] = before * after
        by_pole = sections * (middle + 2 * last)
        by_quality = sections * middle
        own = np.concatenate([self._powers, by_pole[:, None], by_quality[:, None]], axis=1)
        return (own * (others * inverse)[:, None]).reshape(point.size, -1)


def _real_products(left: Tensor, right: Tensor) -> Tensor:
    """`Re(conj(left) right^T)`, as one real product."""
    return torch.view_as_real(left.resolve_conj()).flatten(1) @ torch.view_as_real(right).flatten(1).T
