"""Ordering, scaling and rounding a cascade of second-order sections for a chip's arithmetic."""

import numpy as np

from ..support.inputs import Array
from .stages import PASS_THROUGH, Stages


def balanced(sos: Array, largest: float = 15.0) -> Array:
    """The stable cascade `(S, 6)` with the same response, ordered and scaled to keep its inner signals moderate.

    Each next section is the one that leaves the least product of the peak gains before and after that point. The peak
    gain up to each point then moves evenly, in dB, to that of the whole. Pass-through sections go last, unscaled.
    A numerator is kept within `largest` where its neighbours can take up the gain.
    """
    used = sos[np.any(sos != PASS_THROUGH, -1)]
    if not len(used) or not used[:, :3].any(-1).all():
        return sos.copy()
    each = Stages(np.ones((len(used), 1)), used[:, None])
    angles = np.concatenate([[0], np.geomspace(1e-6, np.pi, 1500), each.near_poles()[::4]])
    levels = np.log(np.abs(each.sections_at(angles)) + 1e-30)
    left, order, whole, so_far = list(range(len(used))), list[int](), levels.sum(0), 0 * angles
    while left:
        order.append(min(left, key=lambda i: (so_far + levels[i]).max() + (whole - so_far - levels[i]).max()))
        left.remove(order[-1])
        so_far += levels[order[-1]]
    wanted = whole.max() * np.arange(1, len(used) + 1) / len(used)
    gains = np.exp(np.diff(wanted - levels[order].cumsum(0).max(-1), prepend=0))
    result = used[order]
    result[:, :3] *= gains[:, None]
    for index in [*range(len(used) - 1, 0, -1), *range(1 - len(used), 0)]:  # hand too large a gain to a neighbour
        giver, taker = (index, index - 1) if index > 0 else (index - 1, index)
        excess = max(np.abs(result[giver, :3]).max() / largest, 1)
        result[giver, :3] /= excess
        result[taker, :3] *= excess
    return np.vstack([result, *[PASS_THROUGH] * (len(sos) - len(used))])


def rounded(sos: Array, fraction_bits: int | None) -> Array:
    """To the nearest multiple of `2^-fraction_bits`; `None` leaves it."""
    return sos if fraction_bits is None else np.ldexp(np.rint(np.ldexp(sos, fraction_bits)), -fraction_bits)


def rounded_in_shape(sos: Array, fraction_bits: int, end: float = 16.0) -> Array:
    """A cascade `(S, 6)` on the same steps as `rounded`, with far less change at low frequencies.

    There a section is set by the small sums of its coefficients. Each sum is rounded as a whole, and a numerator is
    first scaled so that its sum needs none; the section that is least sensitive makes up for those gains.
    That scaling is left out if it would take a coefficient to the word's `end`.
    """
    steps = np.ldexp(sos, fraction_bits)
    sums = steps[:, :3].sum(-1)
    gains = np.where(np.abs(sums) > 16, np.rint(sums) / np.where(sums, sums, 1), 1)
    gains[np.argmax(np.abs(sums) * np.any(sos != PASS_THROUGH, -1))] /= gains.prod()
    if np.abs(sos[:, :3] * gains[:, None]).max() < end - 1e-6:
        steps[:, :3] *= gains[:, None]
    whole = np.rint(steps)
    for first in (0, 3):
        whole[:, first + 2] += np.rint(steps[:, first : first + 3].sum(-1)) - whole[:, first : first + 3].sum(-1)
    return np.ldexp(whole, -fraction_bits)
