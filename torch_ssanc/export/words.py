"""Rounding to a device's words."""

import math

import numpy as np

from ..filters.base import Filter
from ..support.inputs import Array

_COARSE = 0.03  # the relative error from which rounding gets a caution


def fixed_point(values: Array, bits: int) -> tuple[Array, int]:
    """Signed integers of `bits` bits and the largest shift with `values ~ integers / 2^shift`."""
    peak = np.abs(values).max()
    shift = math.floor(math.log2((2 ** (bits - 1) - 1) / peak)) if peak else 0
    return integers(values, shift), shift


def integers(values: Array, shift: int) -> Array:
    return np.rint(np.ldexp(values, shift)).astype(np.int64)


def single(values: Array) -> Array:
    """Float64 values that a float32 holds exactly."""
    return values.astype(np.float32).astype(np.float64)


def spare_bits(peak: float) -> int:
    """How many halvings take `peak` below 1."""
    return max(math.frexp(peak)[1], 0)


def coarseness(written: Array, exact: Array, what: str, advice: str = "use more bits") -> list[str]:
    """A caution, if rounding changes the values much."""
    error = np.linalg.norm(written - exact)
    size = np.linalg.norm(exact)
    return [f"rounding changes the {what} by {error / size:.0%}; {advice}"] if error > _COARSE * size else []


def coarseness_of_sections(control: Filter, written: Array, advice: str = "use more bits") -> list[str]:
    """`coarseness` of the response, over frequencies that are evenly spaced in octaves from 10 Hz up."""
    exact = control.stages()
    angles = np.geomspace(min(20 / control.sample_rate, 0.01), 0.999, 400) * np.pi
    return coarseness(exact._replace(sos=written).sections_at(angles), exact.sections_at(angles), "response", advice)


def feedback_negated(sos: Array) -> Array:
    """Sections `(..., 6)` as `(..., 5)` in the order that most kernels take: b0, b1, b2, -a1, -a2."""
    return np.concatenate([sos[..., :3], 0 - sos[..., 4:]], -1)  # a plain minus would write -0.0


def delta_form(sos: Array) -> tuple[Array, Array]:
    """Sections `(..., 6)` as the float code's five coefficients, and the sections that those stand for in float32."""
    b0, b1, b2, _, a1, a2 = np.moveaxis(sos, -1, 0)
    stored = single(np.stack([b0, 2 * b0 + b1, b0 + b1 + b2, 2 + a1, 1 + a1 + a2], -1))
    c0, c1, c2, c3, c4 = np.moveaxis(stored, -1, 0)
    written = np.stack([c0, c1 - 2 * c0, c0 - c1 + c2, np.ones_like(c0), c3 - 2, 1 - c3 + c4], -1)
    return stored, written
