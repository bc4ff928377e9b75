"""Released names that now live in the library."""

from torch_ssanc import Devices, refine

__all__ = ["Devices", "refine"]
