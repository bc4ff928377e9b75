"""Rounding a filter to a format's precision, checking it again, and writing it."""

import io
import warnings
from pathlib import Path

import numpy as np
import torch

from ..control import ControlFilter
from ..ears import Paths
from ..errors import DesignWarning, InputError
from ..files import FileName, write_atomically
from ..inputs import Array, as_array, one_of, whole
from ..loop import Stability, stability
from .formats import conventions, csv_bytes, mat_bytes, taps_wav_bytes
from .header import fixed_point, header_bytes

_TABLES = {".mat": mat_bytes, ".wav": taps_wav_bytes, ".csv": csv_bytes}
_COARSE = 0.03
_OVERRIDE = "to export it anyway, pass allow_unstable (--allow-unstable)"


def export_filter(
    control: ControlFilter,
    file: FileName,
    *,
    bits: int | None = None,
    paths: Paths | None = None,
    allow_unstable: bool = False,
) -> Stability:
    """Write the taps and the internal model, with the sign convention, sample rate and latencies.

    Args:
        control: The filter.
        file: Its ending picks the format: .mat and .csv (float64), .wav and .h (float32), or .pt2 for the layer
            through `torch.export` (float32, any batch size and length).
        bits: 2 to 32, for a fixed-point C header.
        paths: `(J, L_g)` on which the rounded filter is checked. Without them it warns, and has only the
            unrounded internal model to check on.
        allow_unstable: Export even if that check, or the filter's own record, shows an unstable loop.

    Returns:
        The check of the filter as written.
    """
    target = Path(file)
    one_of(suffix := target.suffix.lower(), "the file's ending", [*_TABLES, ".h", ".pt2"])
    if bits is not None and (whole(bits, "bits", 2) > 32 or suffix != ".h"):
        raise InputError("bits must be 2 to 32, and applies only to a C header (.h)")
    unstable = sum(control.record.get(key, {}).get("unstable", 0) for key in ("stability", "held_out_stability"))
    if unstable and not allow_unstable:
        raise InputError(f"the filter's record shows it unstable on {unstable} of its paths; {_OVERRIDE}")
    if paths is None:
        message = "the exported filter is checked on its own internal model only; give paths (--config) to check ears"
        warnings.warn(message, DesignWarning, stacklevel=2)
    exact = as_array(control.weight, "the filter's weight"), as_array(control.internal_model, "the internal model")
    weight, model = (_rounded(values, suffix, bits) for values in exact)
    check = stability(control.with_weight(weight, model), exact[1] if paths is None else paths)
    if not check.stable.all() and not allow_unstable:
        count = f"{np.sum(~check.stable)} of {len(check.stable)}"
        raise InputError(f"as it would be written, the filter is unstable on {count} paths; {_OVERRIDE}")
    if (error := np.linalg.norm(weight - exact[0])) > _COARSE * np.linalg.norm(exact[0]):
        share = error / np.linalg.norm(exact[0])
        warnings.warn(f"rounding changes the taps by {share:.0%}; use more bits", DesignWarning, stacklevel=2)
    if suffix == ".h":
        content = header_bytes(control, weight, model, target.stem, bits and int(bits))
    elif suffix == ".pt2":
        content = _program_bytes(control.with_weight(weight, model).float())
    else:
        content = _TABLES[suffix](control, weight, model)
    write_atomically(target, content)
    return check


def _rounded(values: Array, suffix: str, bits: int | None) -> Array:
    if bits is not None:
        integers, shift = fixed_point(values, bits)
        return np.ldexp(integers, -shift)
    return values if suffix in (".mat", ".csv") else values.astype(np.float32).astype(np.float64)


def _program_bytes(layer: ControlFilter) -> bytes:
    example, free = torch.zeros(2, len(layer.weight), 16), torch.export.Dim.DYNAMIC
    program = torch.export.export(layer, (example,), dynamic_shapes=({0: free, 2: free},))
    torch.export.save(program, buffer := io.BytesIO(), extra_files={"conventions.txt": "\n".join(conventions(layer))})
    return buffer.getvalue()
