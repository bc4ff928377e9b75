"""Earlier names of modules. Pickles store them, so they must keep resolving."""

import importlib
import sys

_MOVED = {
    "closed_form": "designs.closed_form",
    "cost": "designs.expected_cost",
    "diagnostics": "measuring.diagnostics",
    "evaluation": "scoring.from_audio",
    "identification": "measuring.identification",
    "margin": "designs.stabilizing",
    "mixing": "measuring.mixing",
    "objective": "designs.quadratic_form",
    "resampling": "numerics.resampling",
    "samplers": "designs.samplers",
    "spectral": "scoring.from_spectra",
}


def register() -> None:
    for old, new in _MOVED.items():
        module = sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
        setattr(sys.modules[str(__package__)], old, module)
