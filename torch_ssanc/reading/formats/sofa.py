"""SOFA files of any convention and version that holds impulse responses."""

import h5py
import numpy as np
from scipy import fft

from ...errors import InputError
from ...numerics.correlation import delay_response
from ...support.inputs import Array
from ..contents import Contents, require_size
from .hdf5 import attribute, values

_FRONT = np.array([[1.0, 0, 0]])
_UP = np.array([[0, 0, 1.0]])


def is_sofa(file: h5py.File) -> bool:
    return "Data.IR" in file or "SOFAConventions" in file.attrs


def read_sofa(file: h5py.File) -> Contents:
    """(measurements, receivers, taps), with an axis of emitters where the file has it if there are several."""
    if "Data.IR" not in file:
        raise InputError(
            f"its SOFA data type is {attribute(file, 'DataType')!r}: it holds a frequency response or filter "
            "coefficients, and only impulse responses are read"
        )
    data = values(file["Data.IR"])
    rates = np.unique(values(file["Data.SamplingRate"]))
    if len(rates) != 1:
        raise InputError("its measurements have differing sample rates")
    emitters_last = data.ndim == 4 and attribute(file, "DataType") != "FIRE"  # the older FIRE has them before the taps
    data = data.swapaxes(2, 3) if emitters_last else data
    if "Data.Delay" in file and (delays := values(file["Data.Delay"])).any():
        data = _delayed(data, delays.reshape(delays.shape + (1,) * (data.ndim - 1 - delays.ndim)))
    data = data[:, :, 0] if data.ndim == 4 and data.shape[2] == 1 else data
    rate = float(rates[0]) * (1000 if attribute(file["Data.SamplingRate"], "Units").lower().startswith("k") else 1)
    has_emitters = data.ndim == 4
    contents = Contents(data, rate, taps_axis=-1, channel_axis=1 if has_emitters else None, only_samples=True)
    angles = _directions(file, len(data), data.shape[2] if has_emitters else 1) if data.ndim > 2 else None
    if has_emitters and emitters_last:  # back to the file's order, to which select refers
        contents.data = data.swapaxes(2, 3)
        contents.taps_axis = 2
    if angles is not None:  # add the axes of receivers and taps, so that the angles broadcast to the data
        angles = np.expand_dims(angles[:, :, None], 3 if emitters_last else 4) if has_emitters else angles[..., None]
        contents.azimuths, contents.elevations = angles
    return contents


def _delayed(data: Array, delays: Array) -> Array:
    """SOFA may store each response's leading delay apart from its taps."""
    if not np.isfinite(delays).all() or delays.min() < 0:
        raise InputError("its Data.Delay must be finite and at least 0")
    taps = data.shape[-1] + int(np.ceil(delays.max()))
    require_size((*data.shape[:-1], 2 * taps))
    return fft.irfft(fft.rfft(data, 2 * taps) * delay_response(delays, 2 * taps))[..., :taps]


def _directions(file: h5py.File, count: int, emitters: int) -> Array | None:
    """Azimuths and elevations in degrees as the listener sees them: `(2, measurements, emitters or 1)`."""
    source = _vectors(file, "SourcePosition", count, "spherical")
    if source is None:
        return None
    listener = _vectors(file, "ListenerPosition", count, "cartesian")
    offsets = (source if listener is None else source - listener)[:, None]
    if emitters > 1 and "EmitterPosition" in file and file["EmitterPosition"].shape[:2] == (emitters, 3):
        node = file["EmitterPosition"]
        local = _cartesian(
            values(node).reshape(emitters, 3, -1).transpose(2, 0, 1), node, "cartesian", missing_radius=0
        )
        offsets = offsets + local @ _frame(file, "Source", count)
    seen = offsets @ _frame(file, "Listener", count).swapaxes(1, 2)
    if len(seen) != count and seen.shape[1] == 1:  # one place for all: these are repetitions, not directions
        return None
    front, left, up = np.moveaxis(np.broadcast_to(seen, (count, *seen.shape[1:])), -1, 0)
    return np.degrees([np.arctan2(left, front), np.arctan2(up, np.hypot(front, left))]).round(10)


def _frame(file: h5py.File, whose: str, count: int) -> Array:
    """`(measurements or 1, 3, 3)`: the unit vectors to the front, the left and the top."""
    kind = attribute(file[f"{whose}View"], "Type") if f"{whose}View" in file else ""
    view = _vectors(file, f"{whose}View", count, "cartesian")
    up = _vectors(file, f"{whose}Up", count, kind)
    view = _FRONT if view is None or not view.any() else view
    # Files with a spherical view often leave the default of the top, which is cartesian.
    up = _UP if up is None or not up.any() or (values(file[f"{whose}Up"]) == _UP).all() else up
    left = np.cross(up, view)
    if not (np.linalg.norm(left, axis=-1) > 1e-9).all():
        raise InputError(f"its {whose}View is zero or parallel to its {whose}Up; correct them in the file")
    frame = np.stack(np.broadcast_arrays(view, left, np.cross(view, left)), axis=1)
    return frame / np.linalg.norm(frame, axis=-1, keepdims=True)


def _vectors(file: h5py.File, name: str, count: int, default_type: str) -> Array | None:
    """`(measurements or 1, 3)`, cartesian."""
    if name not in file or file[name].shape not in ((3,), (1, 3), (count, 3)):
        return None
    radius = 0 if name == "ListenerPosition" else 1  # a direction is often given with no distance
    return _cartesian(np.atleast_2d(values(file[name])), file[name], default_type, missing_radius=radius)


def _cartesian(points: Array, node: h5py.Dataset, default_type: str, missing_radius: float) -> Array:
    if not (attribute(node, "Type") or default_type).lower().startswith("spherical"):
        return points.astype(float)
    azimuth, elevation, radius = np.moveaxis(points.astype(float), -1, 0)
    if not attribute(node, "Units").lower().startswith("rad"):
        azimuth, elevation = np.radians([azimuth, elevation])
    unit = [np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]
    return np.stack(unit, axis=-1) * np.where(radius > 0, radius, missing_radius)[..., None]
