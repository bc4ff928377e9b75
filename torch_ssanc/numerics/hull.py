"""How close the convex hulls of points in the complex plane come to the origin."""

import numpy as np

from ..support.inputs import Array

_SETS_PER_PASS = 16


def least_hull_distance(points: Array) -> float:
    """The least distance over the F sets in the columns of `(J, F)`; 0 if a hull holds the origin.

    >>> round(least_hull_distance(np.array([[1 + 1j, 2], [1 - 1j, 3]])), 6)
    1.0
    """
    nearest = np.take_along_axis(points, np.abs(points).argmin(0)[None], 0)[0]
    if not (best := float(np.abs(nearest).min())):
        return 0.0
    turned = points * (nearest.conj() / np.abs(nearest))
    if (np.ptp(np.angle(turned), axis=0) >= np.pi).any():
        return 0.0
    # No mix is nearer than the least projection on the nearest point's direction, which rules most sets out.
    bounds = turned.real.min(0)
    order = np.argsort(bounds)
    for start in range(0, len(order), _SETS_PER_PASS):
        if bounds[order[start]] >= best * (1 - 1e-12):
            break
        sets = points[:, order[start : start + _SETS_PER_PASS]]
        best = min(best, *(float(segment_distance(corner, sets).min()) for corner in sets))
    return best


def segment_distance(start: Array, end: Array) -> Array:
    """From the origin to each straight line between `start` and `end`."""
    chord = end - start
    along = -(start * chord.conj()).real / np.maximum(chord.real**2 + chord.imag**2, 1e-300)
    return np.abs(start + np.clip(along, 0, 1) * chord)
