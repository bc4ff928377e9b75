"""C headers, in float or fixed point."""

import math
import re
import textwrap
import unicodedata

import numpy as np

from ..control import ControlFilter
from ..inputs import Array
from .formats import conventions


def fixed_point(values: Array, bits: int) -> tuple[Array, int]:
    """Signed integers of `bits` bits and the largest shift with `values ~ integers / 2^shift`."""
    peak = np.abs(values).max()
    shift = math.floor(math.log2((2 ** (bits - 1) - 1) / peak)) if peak else 0
    return np.rint(np.ldexp(values, shift)).astype(np.int64), shift


def header_bytes(control: ControlFilter, weight: Array, model: Array, name: str, bits: int | None) -> bytes:
    """All identifiers start with `name`, reduced to what C allows, so that two ears can be included together."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    prefix = re.sub(r"[^a-z0-9]+", "_", plain.lower()).strip("_")
    prefix = prefix if prefix[:1].isalpha() else f"ssanc_{prefix}".rstrip("_")
    upper, notes = prefix.upper(), conventions(control)
    sizes = {"CHANNELS": len(weight), "TAPS": weight.shape[-1], "MODEL_TAPS": len(model)}
    sizes |= {key.upper(): getattr(control, key) for key in ("sample_rate", "latency_ff", "latency_fb")}
    kind = "float"
    if bits is not None:
        kind = f"int{max(8, 1 << (bits - 1).bit_length())}_t"
        (weight, sizes["WEIGHT_SHIFT"]), (model, sizes["MODEL_SHIFT"]) = (fixed_point(a, bits) for a in (weight, model))
        notes.append(
            f"Fixed point, {bits} bits: a tap is its integer / 2^WEIGHT_SHIFT, or / 2^MODEL_SHIFT in the model."
        )
    lines = [
        "/* A control filter from torch_ssanc.",
        *(f" * {note}" for note in notes),
        " */",
        f"#ifndef {upper}_FILTER_H",
        f"#define {upper}_FILTER_H\n",
        "#include <stdint.h>\n",
        *(f"#define {upper}_{key} ({value})" for key, value in sizes.items()),
        f"\nstatic const {kind} {prefix}_weight[{upper}_CHANNELS][{upper}_TAPS] = {{",
        ",\n".join(_initialiser(row) for row in weight),
        "};\n",
        f"static const {kind} {prefix}_internal_model[{upper}_MODEL_TAPS] =\n{_initialiser(model)};\n",
        "#endif\n",
    ]
    return "\n".join(lines).encode()


def _initialiser(values: Array) -> str:
    numbers = ", ".join(f"{value:.8e}f" if values.dtype.kind == "f" else str(value) for value in values)
    return textwrap.fill(f"{{{numbers}}}", 100, initial_indent="  ", subsequent_indent="   ", break_on_hyphens=False)
