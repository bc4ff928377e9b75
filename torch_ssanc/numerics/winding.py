"""Whether a function's zeros lie inside the unit circle, by a certified winding number.

Between two frequencies `h` apart the curve `C(e^jw)` strays at most `h^2 max|C''| / 8` from their chord. A chord
further than that from the origin turns exactly as the curve does; any other is halved. The same bound finds `min |C|`.
"""

import math
from cmath import phase
from collections.abc import Iterator

import numpy as np
import torch
from scipy import fft

from ..support.inputs import Array
from .jit import compiled
from .stages import as_stages

_MARGIN_TOLERANCE = 1e-7  # relative
_MAX_DEPTH = 48
_POWERS = 64
_ROWS_PER_PASS = 8  # the FFT works on several at once
_LEVEL, _SLOPE, _BEND = range(3)  # bounds on a function's magnitude, and on its first and second derivative
_NO_SECTIONS = np.zeros((1, 0, 6))
_UNIT = np.array([[[1.0, 0.0, 0.0]]])  # the bounds of such an empty cascade


def zeros_inside(coefficients: Array) -> Iterator[tuple[bool, float]]:
    """For each row of `(J, L)` as `C(z) = sum_n c[n] z^-n`: whether every zero is inside the unit circle, and
    `min |C|` on it. A zero that rounding cannot tell from the circle counts as on it.

    >>> [(inside, round(margin, 6)) for inside, margin in zeros_inside(np.array([[1.0, -0.75], [1.0, 3.0]]))]
    [(True, 0.25), (False, 2.0)]
    """
    size = _grid_size(coefficients.shape[-1])
    for start in range(0, len(coefficients), _ROWS_PER_PASS):
        rows = coefficients[start : start + _ROWS_PER_PASS].copy()
        grids = torch.fft.rfft(torch.from_numpy(rows), size).numpy()  # at these sizes much faster than SciPy's
        for row, grid, bend, rounding in zip(rows, grids, _bend_bound(rows, size), _rounding(rows), strict=True):
            bounds = np.array([[0.0, 0.0, bend]])
            inside, margin = _trace(0.0, row[None], _NO_SECTIONS, grid, bounds=bounds, arcs=_UNIT, rounding=rounding)
            yield bool(inside), float(margin)


def rational_zeros_inside(polynomials: Array, sos: Array) -> Iterator[tuple[bool, float]]:
    """As `zeros_inside`, for each `C = 1 + sum_k H_k P_k` of J.

    The sections are never multiplied out, since low poles at a high rate would not survive that.

    Args:
        polynomials: `(J, R, L)`: the `P_k`, in rising powers of `1/z`.
        sos: `(R, S, 6)`: the cascades `H_k`, whose poles must be inside the circle.
    """
    size = _grid_size(polynomials.shape[-1])
    sos = np.ascontiguousarray(sos)
    sections = as_stages(sos).on_grid(size)
    arcs = _arc_bounds(sos, size // 2)
    highest = np.abs(sections).max(-1)
    for rows in np.ascontiguousarray(polynomials):
        spectra = fft.rfft(rows, size)
        level = np.abs(spectra).max(-1) / (1 - np.pi * (rows.shape[-1] - 1) / (2 * size))
        bend = _bend_bound(rows, size)
        bounds = np.stack([level, np.sqrt(2 * level * bend), bend], axis=-1)  # Landau's inequality
        grid = 1 + (sections * spectra).sum(0)
        rounding = 1e-12 + _rounding(rows) @ highest
        inside, margin = _trace(1.0, rows, sos, grid, bounds=bounds, arcs=arcs, rounding=rounding)
        yield bool(inside), float(margin)


@compiled
def polynomials_at(rows: Array, angles: Array) -> Array:
    """The responses `(R, F)` of FIR taps `(R, L)` at a few frequencies, in radians a sample."""
    values = np.empty((len(rows), len(angles)), np.complex128)
    for row in range(len(rows)):
        for index in range(len(angles)):
            values[row, index] = _value(np.ascontiguousarray(rows[row]), angles[index])
    return values


def _grid_size(length: int) -> int:
    return 1 << max(4 * (length - 1), 63).bit_length()


def _bend_bound(rows: Array, size: int) -> Array:
    """On each row's second derivative along the circle. Bernstein's inequality limits its rise between grid points."""
    degree = rows.shape[-1] - 1
    bent = rows * np.arange(degree + 1.0) ** 2
    scale = np.abs(bent).max(-1, keepdims=True) + 1e-300
    # A bound needs few digits: single precision, with a thousandth to spare.
    highest = 1.001 * np.abs(fft.rfft((bent / scale).astype(np.float32), size)).max(-1).astype(np.float64)
    return scale[:, 0] * highest / (1 - np.pi * degree / (2 * size))


def _rounding(rows: Array) -> Array:
    return 8 * np.finfo(np.float64).eps * np.sum(np.abs(rows) * np.sqrt(np.arange(1, rows.shape[-1] + 1)), axis=-1)


@compiled
def _trace(
    constant: float, rows: Array, sos: Array, grid: Array, bounds: Array, arcs: Array, rounding: float
) -> tuple[bool, float]:
    """Follow `C = constant + sum_k sos[k] rows[k]`, given on `grid`, along the upper half of the circle.

    `bounds` `(R, 3)` are on each polynomial and its two derivatives, and `arcs` `(steps or 1, R, 3)` on each cascade's.
    `rounding` is how far C may be off. The lower half mirrors the upper one.
    """
    step = math.pi / (len(grid) - 1)
    margin = math.inf
    for value in grid:
        margin = min(margin, value.real**2 + value.imag**2)
    margin = math.sqrt(margin)
    turns = phase(grid[-1]) - phase(grid[0])
    ends = np.empty(_MAX_DEPTH + 1, np.complex128)  # a stack of the chords' ends that are still to be reached
    frequencies = np.empty(_MAX_DEPTH + 1)  # of those ends
    narrower = np.empty((len(rows), 3))
    widest = _bend(bounds, arcs[0])
    for index in range(len(grid) - 1):
        if len(arcs) > 1:
            widest = _bend(bounds, arcs[index])
        start = grid[index]
        frequency = index * step
        if min(start.real, grid[index + 1].real) - widest * step * step / 8 >= margin > rounding:
            continue  # most chords lie well to the right
        ends[0] = grid[index + 1]
        frequencies[0] = (index + 1) * step
        depth = 0
        while depth >= 0:
            if margin <= rounding:
                return False, margin
            end = ends[depth]
            width = frequencies[depth] - frequency
            bend = widest
            if sos.shape[1] and width < 0.75 * step:
                _cascade_bounds(sos, frequency + width / 2, width / 2, narrower)
                bend = _bend(bounds, narrower)
            clearance = _distance_to_origin(start, end) - bend * width * width / 8
            if clearance >= margin * (1 - _MARGIN_TOLERANCE) or depth == _MAX_DEPTH or width < 1e-15:
                if not clearance > 0:
                    return False, margin
                if start.real <= 0 or end.real <= 0:  # only then can the chord cross the cut of the angle
                    turns += phase(end * start.conjugate()) - phase(end) + phase(start)
                start = end
                frequency = frequencies[depth]
                depth -= 1
            else:
                depth += 1
                frequencies[depth] = frequency + width / 2
                ends[depth] = constant
                for row in range(len(rows)):
                    ends[depth] += _cascade(sos[row], frequencies[depth]) * _value(rows[row], frequencies[depth])
                margin = min(margin, abs(ends[depth]))
    return abs(turns) < math.pi / 2, margin


@compiled
def _bend(polynomials: Array, cascades: Array) -> float:
    """A bound on `|C''|`, by the product rule."""
    total = 0.0
    for row in range(len(polynomials)):
        total += cascades[row, _LEVEL] * polynomials[row, _BEND] + cascades[row, _BEND] * polynomials[row, _LEVEL]
        total += 2 * cascades[row, _SLOPE] * polynomials[row, _SLOPE]
    return total


@compiled
def _arc_bounds(sos: Array, count: int) -> Array:
    bounds = np.empty((count, len(sos), 3))
    step = math.pi / count
    for index in range(count):
        _cascade_bounds(sos, (index + 0.5) * step, step / 2, bounds[index])
    return bounds


@compiled
def _cascade_bounds(sos: Array, centre: float, reach: float, bounds: Array) -> None:
    """Fill in `(R, 3)` bounds on each cascade and its two derivatives, within `reach` of the frequency `centre`."""
    offset = _offset(centre)
    for row in range(len(sos)):
        level = 1.0
        slope = bend = 0.0
        for section in sos[row]:
            top, top_change, top_slope, top_bend = _quadratic_bounds(section[:3], offset, reach)
            low, low_change, low_slope, low_bend = _quadratic_bounds(section[3:], offset, reach)
            least = max(low - low_change, 1e-25)  # an arc this near a pole gets a huge bound, and is halved
            own = (top + top_change) / least
            own_slope = (top_slope + own * low_slope) / least
            own_bend = (top_bend + 2 * own_slope * low_slope + own * low_bend) / least
            bend = min(bend * own + 2 * slope * own_slope + level * own_bend, 1e150)
            slope = min(slope * own + level * own_slope, 1e150)
            level = min(level * own, 1e150)
        bounds[row, _LEVEL] = level
        bounds[row, _SLOPE] = slope
        bounds[row, _BEND] = bend


@compiled
def _quadratic_bounds(c: Array, offset: complex, reach: float) -> tuple[float, float, float, float]:
    """Its size at the centre, how much that can change, and bounds on its two derivatives."""
    bend = abs(c[1]) + 4 * abs(c[2])
    slope = abs(c[1] + 2 * c[2] + 2 * c[2] * offset)
    return abs(_quadratic(c, offset)), reach * (slope + bend * reach / 2), slope + bend * reach, bend


@compiled
def _cascade(sections: Array, frequency: float) -> complex:
    total = 1.0 + 0j
    offset = _offset(frequency)
    for section in sections:
        total *= _quadratic(section[:3], offset) / _quadratic(section[3:], offset)
    return total


@compiled
def _quadratic(c: Array, offset: complex) -> complex:
    return c[0] + c[1] + c[2] + offset * (c[1] + 2 * c[2] + offset * c[2])


@compiled
def _offset(frequency: float) -> complex:
    """`1/z - 1`."""
    return complex(-2 * math.sin(frequency / 2) ** 2, -math.sin(frequency))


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
    cosines = np.cos(phases)
    sines = np.sin(phases)
    total = 0j
    for offset in range(0, len(coefficients), _POWERS):
        block = coefficients[offset : offset + _POWERS]
        real = imaginary = 0.0
        for lag in range(len(block)):
            real += block[lag] * cosines[lag]
            imaginary += block[lag] * sines[lag]
        total += complex(real, imaginary) * complex(math.cos(frequency * offset), -math.sin(frequency * offset))
    return total
