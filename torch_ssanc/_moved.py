"""Earlier names of modules. Pickles store them, so they must keep resolving."""

import importlib
import sys

_MOVED = {
    "biquads": "filters.biquads",
    "closed_form": "designs.closed_form",
    "control": "filters.fir",
    "cost": "designs.expected_cost",
    "designs.limits": "limits",
    "diagnostics": "measuring.diagnostics",
    "evaluation": "scoring.from_audio",
    "identification": "measuring.identification",
    "margin": "designs.stabilizing",
    "mixing": "measuring.mixing",
    "objective": "designs.quadratic_form",
    "powers": "acoustics.powers",
    "resampling": "numerics.resampling",
    "samplers": "designs.samplers",
    "spectral": "scoring.from_spectra",
    "talker": "acoustics.talker",
}


class _DroppedCache:
    """Stands in for a cache that an earlier release pickled, and that its owner discards on loading."""

    def __new__(cls, *fields: object) -> "_DroppedCache":
        return super().__new__(cls)


def register() -> None:
    for old, new in _MOVED.items():
        module = sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
        parent, _, name = f"{__package__}.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
    vars(sys.modules[f"{__package__}.designs.expected_cost"])["_Grid"] = _DroppedCache
