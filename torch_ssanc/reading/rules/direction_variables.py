"""Directions that a file keeps in one variable: azimuths, or a matrix with elevations too."""

import re
from collections.abc import Mapping

import numpy as np

from ...errors import InputError
from ...support.inputs import Array, as_array
from ..contents import Contents
from ..formats.variables import Variable
from .vocabulary import named_unit, words

_NAME = r"\b(?:dir(?:ection)?s?|doas?|angles?|az ?el|(?:source|src|speaker) ?pos(?:ition)?s?)\b"


def directions_variable(variables: Mapping[str, Variable], key: str | None) -> str | None:
    """The only matrix of two or three rows or columns whose name speaks of directions."""
    found = [
        name
        for name, value in variables.items()
        if name != key
        and value.kind == "numbers"
        and len(value.shape) == 2
        and min(value.shape) in (2, 3)
        and re.search(_NAME, words(name.rpartition(".")[2]))
        and any(len(other.shape) > 1 and other.size > value.size for other in variables.values())
    ]
    return found[0] if len(found) == 1 else None


def read_directions(contents: Contents, variables: Mapping[str, Variable], name: str, guessed: bool) -> None:
    if name not in variables or variables[name].kind not in ("numbers", "scalars"):
        raise InputError(f"directions is {name!r}, which is none of its arrays ({', '.join(variables)})")
    values = np.atleast_2d(as_array(variables[name].read(), name).squeeze())
    fitting = [
        rows
        for rows in (values.T, values)
        if rows.ndim == 2 and len(rows) <= 3 and rows.shape[1] in contents.data.shape
    ]
    if not fitting and guessed:
        return
    if not fitting:
        raise InputError(f"{name} has shape {values.shape}; it needs an azimuth and an elevation for each direction")
    rows = max(fitting, key=lambda rows: rows.shape[1])
    radii = np.linalg.norm(rows, axis=0)
    if len(rows) == 3 and (np.ptp(radii) < 0.05 * radii.max() or rows[2].min() <= 0):
        angles = np.degrees([np.arctan2(rows[1], rows[0]), np.arctan2(rows[2], np.hypot(*rows[:2]))])
        taken = "x to the front, y to the left and z up"
    else:
        unit = next((unit for unit in ("deg", "rad") if re.search(rf"\b{unit}", words(name))), "")
        angles, taken = in_degrees(name, rows[:2], unit, contents.notes), "azimuths and elevations"
        if len(angles) == 2 and np.abs(angles[1]).max() > 90:
            if np.abs(angles[0]).max() > 90:
                raise InputError(f"{name} has elevations beyond 90 degrees; give them from the horizontal plane")
            angles, taken, guessed = angles[::-1], "elevations and then azimuths", True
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
