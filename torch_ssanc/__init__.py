"""Robust, spatially selective active noise control for hearables.

The public names are imported when the first is used, so that `ssanc --help` need not wait for torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._moved import keep_old_names

keep_old_names()

if TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if not name.startswith("_") or name == "__all__":
            public = importlib.import_module("._public", __name__)
            globals().update({each: getattr(public, each) for each in public.__all__}, __all__=public.__all__)
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
