"""Directions from a file's name or variables, and azimuths from those: counter-clockwise, 0 to 360 degrees."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...support.inputs import Array, as_array
from ..contents import Contents
from ..formats.variables import Variables
from .vocabulary import AZIMUTH_NAME, ELEVATION_NAME, leaf, named_unit, words

_SAME_ELEVATION_WITHIN = 2.5  # degrees
_DIRECTIONS_NAME = r"\b(?:dir(?:ection)?s?|doas?|angles?|az ?el|(?:source|src|speaker) ?pos(?:ition)?s?)\b"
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


def directions_variable(variables: Variables, key: str | None) -> str | None:
    """The only matrix of two or three rows or columns whose name speaks of directions."""
    found = [
        name
        for name, value in variables.items()
        if name != key
        and value.kind == "numbers"
        and len(value.shape) == 2
        and min(value.shape) in (2, 3)
        and re.search(_DIRECTIONS_NAME, words(leaf(name)))
        and any(len(other.shape) > 1 and other.size > value.size for other in variables.values())
    ]
    return found[0] if len(found) == 1 else None


def read_directions(contents: Contents, variables: Variables, name: str, guessed: bool) -> None:
    """Give `contents` the angles in the variable `name`. If it was only `guessed`, a wrong shape is no error."""
    if name not in variables or variables[name].kind not in ("numbers", "scalars"):
        raise InputError(f"directions is {name!r}, which is none of its arrays ({', '.join(variables)})")
    values = np.atleast_2d(as_array(variables[name].read(), name).squeeze())
    shape = contents.data.shape
    fitting = [rows for rows in (values.T, values) if rows.ndim == 2 and len(rows) <= 3 and rows.shape[1] in shape]
    if not fitting and guessed:
        return
    if not fitting:
        raise InputError(f"{name} has shape {values.shape}; it needs an azimuth and an elevation for each direction")
    rows = max(fitting, key=lambda rows: rows.shape[1])
    radii = np.linalg.norm(rows, axis=0)
    # Three rows are x, y and z if they lie on a sphere, or if the third cannot be a distance.
    if len(rows) == 3 and (np.ptp(radii) < 0.05 * radii.max() or rows[2].min() <= 0):
        angles = np.degrees([np.arctan2(rows[1], rows[0]), np.arctan2(rows[2], np.hypot(*rows[:2]))])
        taken = "x to the front, y to the left and z up"
    else:
        unit = next((unit for unit in ("deg", "rad") if re.search(rf"\b{unit}", words(name))), "")
        angles = in_degrees(name, rows[:2], unit, contents.notes)
        taken = "azimuths and elevations"
        if len(angles) == 2 and np.abs(angles[1]).max() > 90:
            if np.abs(angles[0]).max() > 90:
                raise InputError(f"{name} has elevations beyond 90 degrees; give them from the horizontal plane")
            angles = angles[::-1]
            taken = "elevations and then azimuths"
            guessed = True
    if guessed or len(rows) == 3:
        contents.notes.append(f"its variable {name} was taken as the directions: {taken}")
    contents.azimuths = angles[0]
    contents.elevations = angles[1] if len(angles) == 2 else contents.elevations


def in_degrees(name: str, angles: Array, unit: str, notes: list[str]) -> Array:
    if angles.ndim == 1 and named_unit(name, "angles?") is not None:
        notes.append(f"its variable {name} was taken as the azimuth")
    if not unit and np.abs(angles).max() <= 2 * np.pi + 1e-6 and (angles * 4 % 1).any():
        notes.append(f"its variable {name} stays within 2 pi, so it was taken as radians")
        unit = "rad"
    return np.degrees(angles).round(9) if unit.startswith("rad") else angles
