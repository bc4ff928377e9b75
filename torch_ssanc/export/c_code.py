"""The init and process functions, and what both kinds of filter share in them: the models and the output."""

import math
from typing import NamedTuple

import numpy as np

from ..filters.base import Filter
from ..support.inputs import Array
from .c_text import Source, Table, c_file, c_float, c_type
from .formats import Export, ExportOptions
from .words import fixed_point, single, spare_bits

_LARGEST_SUM = 2.0**29  # of integer taps; times a 32-bit sample, that leaves room in 64 bits


class Taps(NamedTuple):
    """FIR taps as the C code holds them."""

    values: Array  # what they stand for
    stored: Array
    shift: int = 0  # `values = stored / 2^shift`
    drop: int = 0  # bits cut from each product, so that no sum overflows

    @classmethod
    def of(cls, exact: Array, bits: int | None) -> "Taps":
        if bits is None:
            return cls(single(exact), single(exact))
        stored, shift = fixed_point(exact, bits)
        return cls(np.ldexp(stored, -shift), stored, shift, spare_bits(np.abs(stored).sum() / _LARGEST_SUM))

    @property
    def sum_shift(self) -> int:
        """From a sum of products to a sample."""
        return _in_reach(self.shift - self.drop)


def c_program(
    control: Filter, options: ExportOptions, source: Source, *, sum_shift: int, internal_model: Taps | None = None
) -> Export:
    """Add the models and the output to `source`, for a filter whose coefficients are rounded already.

    In fixed point, `sum_shift` takes the channels' sum to a sample.
    """
    models = {}
    first_taps = np.zeros(control.channels)  # of the model that each channel subtracts
    written_model = None
    if internal_model is not None:
        models["internal_model"] = internal_model
        first_taps[-1] = internal_model.values[0]
    if options.feedback_model is not None:
        feedback = models["feedback_model"] = Taps.of(options.feedback_model, options.bits)
        written_model = feedback.values
        first_taps[:-1] = feedback.values[:, 0]
        source.macros |= {"OUTER": control.channels - 1, "FEEDBACK_TAPS": feedback.values.shape[-1]}
        source.macros |= {"FEEDBACK_SHIFT": feedback.shift} if options.bits else {}
        source.tables.append(Table(c_type(options.bits), "feedback_model", ("OUTER", "FEEDBACK_TAPS"), feedback.stored))
        source.notes.append("The code subtracts feedback_model * y from the outer microphones.")
    # Without latency the output reaches itself within the sample: y = sum - instant * y.
    stages = control.stages()
    instant = float(first_taps @ (stages.taps[:, 0] * stages.sos[..., 0].prod(-1)))
    if instant == -1:
        caution = "the file has tables but no code: without latency, the filter and its model have no finite output"
        tables_only = Source(source.notes, source.macros, source.tables)
        return Export(c_file(control, options.name, tables_only), control, [caution], written_model)
    solution = 1 / (1 + instant)
    # A factor of 1 to 2 is applied last, so that the sum saturates only if the output does.
    mantissa, exponent = math.frexp(solution)
    solution_in_c = round(mantissa * 2**30) if options.bits else c_float(solution)
    source.context |= {
        "fixed": options.bits is not None,
        "tap": c_type(options.bits),
        "total": "int64_t" if options.bits else "float",
        "models": models,
        "output_history": max((model.values.shape[-1] for model in models.values()), default=0),
        "solution": None if instant == 0 else solution_in_c,
        "sum_shift": _in_reach(sum_shift - exponent + 1),
    }
    return Export(c_file(control, options.name, source), control, [], written_model)


def _in_reach(shift: int) -> int:
    """A 64-bit shift that has the same effect: beyond these, everything saturates or vanishes."""
    return min(max(shift, -31), 62)
