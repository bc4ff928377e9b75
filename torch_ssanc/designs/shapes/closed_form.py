"""Shapes from a closed form: the principal directions of each design ear's best correction."""

from typing import Any

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from ...acoustics.powers import squared
from ...errors import InputError
from ...filters.adaptive import MOST_SHAPES, AdaptiveFilter, bank_sections, update_frequencies
from ...filters.biquads import BiquadFilter, cascade_responses
from ...loop.response import ClosedLoop
from ...numerics.blocker import blocker_response, split_blocker
from ...support.inputs import Array, whole
from ..constraints.gain import Gain
from ..request import DesignRequest
from .steady_state import SteadyState

_BANK_SECTIONS = 6
_BANK_RANGE = (40.0, 3000.0)  # Hz
_BANK_Q = 0.7
_ROOM = 0.98  # the fixed filter may sit at its gain limit, so it is turned down by this much to leave the shapes some
_LOOP_ROOM = 0.85
_CAUTION = 1000.0  # weight on corrections, each relative to the room that is left under the gain limit
_WIDER = 1.25  # the bounds, against the design ears' weights
_SMALL_EXCESS = 0.15  # dB
_NARROWING = (1.0, 0.97, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2, 0.1, 0.03, 0.01, 0.0)  # shares of the bounds, in turn


def require_adaptable(request: DesignRequest, count: int) -> None:
    if whole(count, "shapes", 1) > MOST_SHAPES:
        raise InputError(f"shapes must be 1 to {MOST_SHAPES}, got {count}")
    if request.scene.has_talker or request.spec.hear_through:
        raise InputError(
            "shapes are for plain cancelling: the update drives all sound at the ear to zero, and would cancel the "
            "talker or the hear-through too"
        )
    if request.ears.primary is None:
        raise InputError("shapes need paths.primary, since they are learned from how the ears' leakage differs")


def closed_form_shapes(request: DesignRequest, fixed: BiquadFilter, count: int) -> AdaptiveFilter:
    """`fixed` with so many shapes, and with bounds within which the gain, the hiss and the margin hold."""
    require_adaptable(request, count)
    control = _with_shapes(request, fixed.scaled([_ROOM] * (fixed.channels - 1) + [1]), count)
    if request.checked.has_feedback and (control is None or not control.bounds.any()):
        # The shapes are then part of the loop, and a filter that sits at its margin leaves them no room.
        control = _with_shapes(request, fixed.scaled([_LOOP_ROOM] * fixed.channels), count) or control
    if control is None:
        raise InputError("the biquads that the shapes start from do not keep the margin and the limits")
    return control


def _with_shapes(request: DesignRequest, fixed: BiquadFilter, count: int) -> AdaptiveFilter | None:
    steady = SteadyState(request, fixed)
    rate = fixed.sample_rate
    frequencies = np.geomspace(_BANK_RANGE[0], min(_BANK_RANGE[1], rate / 12), _BANK_SECTIONS)
    poles = np.column_stack([2 * np.sin(np.pi * frequencies / rate), np.full(_BANK_SECTIONS, 1 / _BANK_Q)])
    sos, blocker = split_blocker(fixed.stages().sos)
    basis = bank_basis(torch.from_numpy(poles), fixed.latency_ff, blocker, steady.angles)
    corrections, metric = _best_corrections(request, steady, basis, rate)
    # Principal directions, with distance measured by what a change does at the ear.
    root = linalg.cholesky(metric)
    whitened = np.sqrt(request.weights)[:, None] * corrections @ root.T
    directions = np.linalg.svd(whitened)[2][:count]
    weights = corrections @ root.T @ directions.T
    scales = np.maximum(np.abs(weights).max(0), 1e-3)
    shapes = linalg.solve_triangular(root, directions.T).T * scales[:, None]
    bounds = _WIDER * np.column_stack([np.minimum(weights.min(0), 0), np.maximum(weights.max(0), 0)]) / scales[:, None]
    control = AdaptiveFilter(
        sos,
        poles,
        offset=np.zeros_like(poles),
        shapes=shapes.reshape(count, -1, 2),
        bounds=bounds,
        plant=_mean_plant(request, fixed),
        reference=request.scene.reference,
        sample_rate=rate,
        latency_ff=fixed.latency_ff,
        latency_fb=fixed.latency_fb,
        spec=fixed.spec,
        blocker=blocker,
    )
    return within_promises(request, control)


def bank_basis(poles: Tensor, latency: int, blocker: float, angles: Tensor) -> Tensor:
    """`(2 B, F)`: the responses of each section's low-pass and band-pass output, behind a DC blocker with that pole."""
    sections = bank_sections(poles.repeat_interleave(2, 0), torch.eye(2, dtype=poles.dtype).repeat(len(poles), 1))
    responses = cascade_responses(sections[:, None], [latency] * len(sections), angles)
    return responses * torch.from_numpy(blocker_response(blocker, angles.numpy()))


def gain_ceilings(request: DesignRequest, steady: SteadyState, rate: int) -> Array:
    """`(K+1, F)` magnitudes; very large where there is none."""
    for constraint in request.promises(rate).constraints:
        if isinstance(constraint, Gain):
            return constraint.ceilings(request.scene.channels, steady.grid.frequencies)
    return np.full((request.scene.channels, len(steady.angles)), 1e12)


def within_promises(request: DesignRequest, control: AdaptiveFilter) -> AdaptiveFilter | None:
    """With its bounds narrowed as far as the exact check demands; `None` if it fails even with the weights at 0."""
    # The overshoot limit is for the weights that an ear settles on; the rest must hold for all weights.
    promises = request.promises(control.sample_rate).without("overshoot")
    gains = (each.worst_excess(control)[:-1].max() for each in promises.constraints if isinstance(each, Gain))
    if 0 < (excess := max(gains, default=0)) < _SMALL_EXCESS:  # turning that down costs less than narrower bounds
        control = control.scaled([10 ** (-(excess + 1e-3) / 20)] * (control.channels - 1) + [1])
    for share in _NARROWING:
        narrowed = control.replaced(bounds=share * control.bounds)
        if promises.broken(narrowed) is None:
            narrowed.record = adaptive_record(request, narrowed, "adaptive_start")
            return narrowed
    return None


def adaptive_record(request: DesignRequest, control: AdaptiveFilter, design: str) -> dict[str, Any]:
    record = request.record(control, design)
    record["limits"].pop("overshoot", None)  # training aims for it, but it does not hold for all weights
    return record


def _best_corrections(request: DesignRequest, steady: SteadyState, basis: Tensor, rate: int) -> tuple[Array, Array]:
    """Each ear's best numerators `(J, 2 B)` under the update's weighting, and the ears' mean normal matrix."""
    sound = steady.sound(steady.responses, steady.ears)
    ceiling = torch.from_numpy(gain_ceilings(request, steady, rate)[steady.reference])
    room = ceiling - steady.responses[steady.reference].abs()
    caution = _CAUTION / len(room) / room.clamp(1e-3, 100) ** 2
    numerators = basis.real.new_zeros(len(sound.on), len(basis))
    for _ in range(4):  # the weighting depends on the error that is left
        error = sound.with_added(numerators.to(basis) @ basis)
        emphasis = steady.emphasis(error) + 1 / error.sum(-1, keepdim=True)  # also the bass below the update's bands
        curvature = emphasis * squared(sound.plant) * sound.outside + caution
        matrices = torch.einsum("mf,jf,nf->jmn", basis.conj(), curvature.to(basis), basis).real
        slopes = ((emphasis * sound.plant.conj() * sound.cross) @ basis.conj().T).real
        numerators = -torch.linalg.solve(matrices, slopes)
    return numerators.numpy(), torch.tensordot(steady.shares, matrices, 1).numpy()


def _mean_plant(request: DesignRequest, fixed: BiquadFilter) -> Array:
    """`(bins, 2)`: real and imaginary part of the mean `G / C` at the update's frequencies."""
    rate = request.scene.sample_rate
    path_taps = request.ears.residuals(fixed.model(), fixed.channels - 1).shape[-1]
    loop = ClosedLoop(fixed, 1 << max(rate, 4 * path_taps).bit_length(), rate)
    mean = request.weights @ loop.on(request.ears).plant
    plant = np.interp(update_frequencies(fixed.sample_rate), loop.frequencies, mean, right=0)
    return np.column_stack([plant.real, plant.imag])
