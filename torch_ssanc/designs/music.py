"""The equaliser that makes music sound with the control on as it does with the control off.

Music that is added at the loudspeaker reaches the ear divided by C. A stable C has minimum phase, so biquads of minimum
phase that match the mean of its magnitude match its phase too.
"""

from typing import Any

import numpy as np
from scipy import fft, optimize

from ..acoustics.bands import CURVE_EDGES, band_shares
from ..acoustics.powers import squared
from ..chip import Chip
from ..ears import Ears
from ..filters import Filter
from ..loop.response import ClosedLoop
from ..numerics.sections import PASS_THROUGH
from ..numerics.stages import as_stages
from ..support.inputs import Array, as_array, whole
from .descent.section_space import BILINEAR
from .request import DesignRequest

_HEARD = (45.0, 11_500.0)  # Hz; errors count fully here, and a tenth as much outside
_Q_RANGE = (0.05, 4.0)
_STARTS = 6
_NEGLIGIBLE = 0.1  # dB


def music_record(request: DesignRequest, control: Filter, chip: Chip, biquads: int) -> dict[str, Any]:
    """The entry `music` of a filter's record: the equaliser's `sos`, and the largest gain of any path to the ear."""
    frequencies, loops = _loops(control, request.ears)
    cells = np.geomspace(10, frequencies[-1], 161)
    levels = 10 * np.log10(squared(loops) @ _averaging(cells, frequencies))
    target = request.weights @ levels
    sos = np.array([PASS_THROUGH])
    if np.abs(target).max() > _NEGLIGIBLE:
        centres = np.sqrt(cells[1:] * cells[:-1])
        fitted = _fitted(centres, target, whole(biquads, "music", 1), control.sample_rate, chip.lowest_pole / 2)
        [sos] = chip.stored(fitted[None])
    loudest = np.abs(fft.rfft(request.checked.secondary, 4 * request.checked.secondary.shape[-1])).max()
    return {"sos": sos.tolist(), "path_gain": float(loudest)}


def music_response(control: Filter, ears: Ears) -> dict[str, Any]:
    """Music in one-third octaves, in dB. All but `frequencies` and `headroom` are `(J, bands)`.

    Returns:
        `off` is the secondary path. `plain` and `equalised` are against that, without and with the equaliser.
        `headroom` is the most by which any band drives the loudspeaker harder than with the control off.
    """
    frequencies, loops = _loops(control, ears)
    edges = CURVE_EDGES[(CURVE_EDGES > 17) & (frequencies[-1] >= CURVE_EDGES)]
    averaging = _averaging(edges, frequencies)
    path = squared(fft.rfft(ears.secondary, 2 * len(frequencies) - 2))
    equaliser = as_stages(as_array(control.record["music"]["sos"], "the equaliser")[None])
    through = squared(equaliser.at(2 * np.pi * frequencies / control.sample_rate) / loops)
    off, plain, equalised, drive = (
        10 * np.log10(power @ averaging + 1e-30) for power in (path, path / squared(loops), path * through, through)
    )
    centres = np.sqrt(edges[1:] * edges[:-1])
    return {
        "frequencies": centres,
        "off": off,
        "plain": plain - off,
        "equalised": equalised - off,
        "headroom": drive.max(),
    }


def _loops(control: Filter, ears: Ears) -> tuple[Array, Array]:
    """Frequencies in Hz up to the paths' Nyquist frequency, and C `(J, F)`."""
    rate = ears.sample_rate or control.sample_rate
    path_taps = ears.residuals(control.model(), control.channels - 1).shape[-1]
    loop = ClosedLoop(control, 1 << max(rate, 2 * path_taps).bit_length(), rate)
    return loop.frequencies, loop.on(ears).difference


def _averaging(edges: Array, frequencies: Array) -> Array:
    """`(F, bands)`: weights for the mean over each band."""
    shares = band_shares(edges, (np.arange(len(frequencies) + 1) - 0.5) * frequencies[1])
    return (shares / shares.sum(-1, keepdims=True)).T


def _fitted(frequencies: Array, target: Array, count: int, rate: int, lowest: float) -> Array:
    """`(count, 6)` whose level is nearest to `target` in dB.

    A section is `(s^2 + s z / Q_z + z^2) / (s^2 + s p / Q_p + p^2)` under the bilinear map, so it is 1 at Nyquist, as
    C is. The unknowns are the logarithms of z, Q_z, p and Q_p, which keeps its zeros and poles inside the circle.
    """
    s = np.tan(np.pi * np.minimum(frequencies / rate, 0.499))
    weights = np.where((frequencies > _HEARD[0]) & (frequencies < _HEARD[1]), 1.0, 0.1)

    def errors(unknowns: Array) -> Array:
        corner, quality = np.exp(unknowns.reshape(count, 2, 2, 1).transpose(2, 1, 0, 3))
        top, bottom = 10 * np.log10((corner**2 - s**2) ** 2 + (s * corner / quality) ** 2).sum(1)
        error = weights * (top - bottom - target)
        return error * (1 + error**2) ** 0.25  # large errors count more, since the worst band is what is heard

    least = max(lowest, np.tan(np.pi * 5 / rate))
    lower = np.tile(np.log([least, _Q_RANGE[0]]), 2 * count)
    upper = np.tile(np.log([30.0, _Q_RANGE[1]]), 2 * count)
    rng = np.random.default_rng(0)
    fits = []
    for _ in range(_STARTS):
        places = (np.arange(count) + rng.uniform(0, 1, count)) / count
        corners = np.tan(np.pi * 20 * (min(10_000, 0.4 * rate) / 20) ** places / rate)
        start = np.log(np.column_stack([corners, np.full(count, 0.7)] * 2)).ravel()  # zeros on the poles: flat
        start = np.clip(start + 0.1 * rng.standard_normal(4 * count), lower + 1e-6, upper - 1e-6)
        fits.append(optimize.least_squares(errors, start, bounds=(lower, upper), max_nfev=80))
    corner, quality = np.exp(min(fits, key=lambda fit: fit.cost).x.reshape(count, 2, 2).transpose(2, 0, 1))
    sos = (np.stack([corner**2, corner / quality, corner**0], -1) @ BILINEAR).reshape(count, 6)
    return sos / sos[:, 3:4]
