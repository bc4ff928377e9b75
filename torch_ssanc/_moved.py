"""Earlier names of modules. Pickles store them, so they must keep resolving."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "acoustics.talker": "talker",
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
}
_STREAMING = ("controller", "kernel", "program", "program_controller", "program_kernel", "seal", "simulation")
MOVED |= {f"device.{name}": f"streaming.{name}" for name in _STREAMING}


class OldNames:
    """An import hook that answers a module's old name with the module itself. A package's entry covers all in it."""

    def __init__(self, moved: dict[str, str]) -> None:
        self._moved = moved

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        for old, new in self._moved.items():
            if f"{name}.".startswith(f"{old}."):
                return ModuleSpec(name, self, loader_state=new + name.removeprefix(old))  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes a placeholder, which `exec_module` replaces."""

    def exec_module(self, placeholder: ModuleType) -> None:
        assert placeholder.__spec__ is not None
        sys.modules[placeholder.__name__] = importlib.import_module(placeholder.__spec__.loader_state)


def keep_old_names() -> None:
    sys.meta_path.insert(0, OldNames({f"{__package__}.{old}": f"{__package__}.{new}" for old, new in MOVED.items()}))
