"""Whether a long polynomial's zeros lie inside the unit circle, by a certified winding number.

Between two frequencies `h` apart the curve `C(e^jw)` strays at most `h^2 max|C''| / 8` from their chord. A chord
further than that from the origin turns exactly as the curve does; any other is halved. The same bound finds `min |C|`.
"""

import math

import numpy as np
from scipy import fft

from ..inputs import Array
from .jit import compiled

_MARGIN_TOLERANCE = 1e-7  # relative
_MAX_DEPTH = 48
_POWERS = 64


def zeros_inside(coefficients: Array) -> tuple[bool, float]:
    """For `C(z) = sum_n c[n] z^-n`: whether every zero is inside the unit circle, and `min |C|` on it.

    A zero that rounding cannot tell from the circle counts as on it.

    >>> inside, margin = zeros_inside(np.array([1.0, -0.75]))
    >>> inside, round(margin, 6)
    (True, 0.25)
    """
    degree = len(coefficients) - 1
    size = 1 << max(4 * degree, 63).bit_length()
    bent = np.abs(fft.rfft(coefficients * np.arange(degree + 1.0) ** 2, size)).max()
    # Bernstein's inequality limits how far |C''| can rise between grid points.
    curvature = bent / (1 - np.pi * degree / (2 * size))
    rounding = 8 * np.finfo(np.float64).eps * np.sum(np.abs(coefficients) * np.arange(1, degree + 2) ** 0.5)
    inside, margin = _trace(np.ascontiguousarray(coefficients), fft.rfft(coefficients, size), curvature, rounding)
    return bool(inside), float(margin)


@compiled
def _trace(coefficients: Array, grid: Array, curvature: float, rounding: float) -> tuple[bool, float]:
    """Follow the upper half of the circle; the lower half mirrors it."""
    step = math.pi / (len(grid) - 1)
    margin = math.sqrt(np.min(grid.real**2 + grid.imag**2))
    turns = _angle(grid[-1]) - _angle(grid[0])
    ends, frequencies = np.empty(_MAX_DEPTH + 1, np.complex128), np.empty(_MAX_DEPTH + 1)
    for index in range(len(grid) - 1):
        start, frequency = grid[index], index * step
        ends[0], frequencies[0], depth = grid[index + 1], (index + 1) * step, 0
        while depth >= 0:
            if margin <= rounding:
                return False, margin
            end, width = ends[depth], frequencies[depth] - frequency
            clearance = _distance_to_origin(start, end) - curvature * width * width / 8
            if clearance >= margin * (1 - _MARGIN_TOLERANCE) or depth == _MAX_DEPTH or width < 1e-15:
                if clearance <= 0:
                    return False, margin
                if start.real <= 0 or end.real <= 0:  # only then can the chord cross the cut of the angle
                    turns += _angle(end * start.conjugate()) - _angle(end) + _angle(start)
                start, frequency, depth = end, frequencies[depth], depth - 1
            else:
                depth += 1
                frequencies[depth] = frequency + width / 2
                ends[depth] = _value(coefficients, frequencies[depth])
                margin = min(margin, abs(ends[depth]))
    return abs(turns) < math.pi / 2, margin


@compiled
def _angle(value: complex) -> float:
    return math.atan2(value.imag, value.real)


@compiled
def _distance_to_origin(start: complex, end: complex) -> float:
    chord = end - start
    length = chord.real**2 + chord.imag**2
    along = 0.0 if length == 0 else min(max(-(start * chord.conjugate()).real / length, 0.0), 1.0)
    nearest = start + along * chord
    return math.sqrt(nearest.real**2 + nearest.imag**2)


@compiled
def _value(coefficients: Array, frequency: float) -> complex:
    """`C(e^jw)`, in blocks that share one table of powers so that the sums vectorise."""
    phases = -frequency * np.arange(min(_POWERS, len(coefficients)))
    cosines, sines = np.cos(phases), np.sin(phases)
    total = 0j
    for offset in range(0, len(coefficients), _POWERS):
        block = coefficients[offset : offset + _POWERS]
        real = imaginary = 0.0
        for lag in range(len(block)):
            real += block[lag] * cosines[lag]
            imaginary += block[lag] * sines[lag]
        total += complex(real, imaginary) * complex(math.cos(frequency * offset), -math.sin(frequency * offset))
    return total
