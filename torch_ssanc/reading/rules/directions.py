"""Azimuths as the listener sees them: counter-clockwise, 0 to 360 degrees, at one elevation."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from .vocabulary import AZIMUTH_NAME, ELEVATION_NAME

_SAME_ELEVATION_WITHIN = 2.5  # degrees
_DEGREES = r"(\d+(?:\.\d+)?)"


def azimuths_at(angles: Array | None, elevation: float | None, clockwise: bool) -> Array | None:
    """`(directions,)` from azimuths and elevations `(directions, 2)`, with NaN at other elevations."""
    wanted = elevation or 0.0
    if angles is None or np.isnan(angles[:, 1]).all():
        if abs(wanted) > _SAME_ELEVATION_WITHIN:
            raise InputError(f"elevation is {wanted:g}, but no elevations are stated; leave elevation out")
        if angles is None:
            return None
    azimuths = np.round(-angles[:, 0] if clockwise else angles[:, 0], 10) % 360
    elevations = np.nan_to_num(angles[:, 1])
    distances = np.abs(elevations - wanted)
    near = distances <= _SAME_ELEVATION_WITHIN
    if elevation is not None:
        if not near.any():
            available = ", ".join(f"{value:g}" for value in np.unique(elevations.round()) + 0.0)
            raise InputError(f"no direction is at an elevation of {wanted:g} degrees; choose one of {available}")
        for azimuth in np.unique(azimuths[near].round(3)):  # on a fine grid, the neighbouring rings are near too
            same = azimuths.round(3) == azimuth
            near &= ~same | (distances <= distances[same].min(initial=np.inf) + 1e-6)
    return np.where(near, azimuths, np.nan)


def angles_in_names(files: Sequence[Path]) -> Array | None:
    """`(files, 2)` if every name, such as `az-30_el10` or `hrir_90deg`, gives a direction of its own."""
    names = [file.stem.casefold() for file in files]
    elevations = _numbers_in(names, rf"(?<![a-z])(?:{ELEVATION_NAME})[ _=]?([+-]?){_DEGREES}")
    azimuths = _numbers_in(names, rf"(?<![a-z])(?:{AZIMUTH_NAME})[ _=]?([+-]?){_DEGREES}")
    if azimuths is None and elevations is None:
        azimuths = _numbers_in(names, rf"([+-]?){_DEGREES}[ _]?(?:deg|°)")
    if azimuths is None:
        return None
    angles = np.stack([azimuths, np.full(len(names), np.nan) if elevations is None else elevations], axis=-1)
    return angles if len(np.unique(np.nan_to_num(angles), axis=0)) == len(names) else None


def _numbers_in(names: list[str], pattern: str) -> Array | None:
    matches = [found[0] for name in names if len(found := re.findall(pattern, name)) == 1]
    if len(matches) < len(names):
        return None
    # A hyphen in every name only separates, unless it follows another separator, as in `az_-30`.
    separates = all(sign == "-" for sign, _ in matches) and not any(re.search(r"[ _=]-\d", name) for name in names)
    return np.array([float(digits if separates else sign + digits) for sign, digits in matches])
