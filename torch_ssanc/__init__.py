"""Robust, spatially selective active noise control for hearables.

The public names are imported when the first is used, so that `ssanc --help` need not wait for torch.
"""

import gc
import importlib
from typing import TYPE_CHECKING, Any

from ._moved import MOVED, keep_old_names

keep_old_names()

if TYPE_CHECKING:
    from . import plot as plot
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "plot" or name in MOVED:  # `plot` stands apart from the others, since it needs Matplotlib
            return importlib.import_module(f".{name}", __name__)
        if not name.startswith("_") or name == "__all__":
            collecting = gc.isenabled()
            gc.disable()  # torch and SciPy make a million objects that live on, and looking through them takes a second
            try:
                public = importlib.import_module("._public", __name__)
            finally:
                if collecting:
                    gc.enable()
            globals().update({each: getattr(public, each) for each in public.__all__}, __all__=public.__all__)
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals(), "plot"})
