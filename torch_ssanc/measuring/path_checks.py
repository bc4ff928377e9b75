"""Signs that a set of measured paths is not what it is taken for."""

import numpy as np
from scipy import fft

from ..support.inputs import Array
from ..support.text import listed

_ONSET = 0.25  # of the peak
_LOUDEST = 30.0  # dB; an earbud's path lies near 0
_LATE = 1e-4  # s by which a path's delay may differ from the others'
_FEWEST = 3
_LISTED = 8


def onsets(paths: Array) -> Array:
    """`(J,)` samples until each rises to a quarter of its largest tap."""
    size = np.abs(paths)
    return np.argmax(size >= _ONSET * size.max(-1, keepdims=True), axis=-1)


def peak_gains(paths: Array) -> Array:
    """`(J,)` in dB, over frequency."""
    return 20 * np.log10(np.abs(fft.rfft(paths, max(paths.shape[-1], 256))).max(-1) + 1e-15)


def check_paths(paths: Array, sample_rate: int, name: str = "Path", alike: bool = True) -> list[str]:
    """One sentence for each finding in `(J, taps)`; they are compared only if `alike`."""
    if _look_transposed(paths):
        return [
            f"The {len(paths)} {name.lower()}s of {paths.shape[-1]} taps look transposed: they die away from one "
            "to the next, and not in time. Set taps_axis."
        ]
    findings, levels = [], peak_gains(paths)
    if (loud := levels > _LOUDEST).any():
        findings.append(
            f"{_named(name, loud)} a level of up to {levels.max():.0f} dB, far too high for a path. "
            "Were integers or other units saved without scaling?"
        )
    if not alike:
        return findings
    findings += _signs(paths, name)
    delays, alive = onsets(paths), paths.any(-1)
    if alive.sum() >= _FEWEST:
        usual = np.median(delays[alive])
        tolerance = max(_LATE * sample_rate, 3, 6 * np.median(np.abs(delays[alive] - usual)))
        if (odd := alive & (np.abs(delays - usual) > tolerance)).any():
            findings.append(
                f"{_named(name, odd)} a delay of {listed(delays[odd].tolist(), _LISTED)} samples, "
                f"where the others have about {usual:g}. Check that measurement's timing."
            )
    return findings


def _look_transposed(paths: Array) -> bool:
    if min(paths.shape) < 4 or not (energy := paths**2).any():
        return False
    along_time, along_paths = (np.sum(sums[len(sums) // 2 :]) / sums.sum() for sums in (energy.sum(0), energy.sum(1)))
    return bool(len(paths) >= 16 and along_time > 0.25 and along_paths < 0.15)


def _signs(paths: Array, name: str) -> list[str]:
    norms = np.linalg.norm(paths, axis=-1)
    findings = [f"{name} {index} is dead: every tap is zero." for index in np.flatnonzero(norms == 0)]
    unit = paths / np.where(norms > 0, norms, 1)[:, None]
    rest = unit.sum(0) - unit
    opposed = np.sum(unit * rest, -1) < -0.3 * np.linalg.norm(rest, axis=-1) - 1e-9
    return findings + [
        f"{name} {index} has the opposite sign to the rest. Check the polarity of that measurement."
        for index in np.flatnonzero(opposed)
    ]


def _named(name: str, which: Array) -> str:
    rows = np.flatnonzero(which)
    return f"{name} {rows[0]} has" if len(rows) == 1 else f"{name}s {listed(rows.tolist(), _LISTED)} have"
