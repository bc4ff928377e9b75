"""The commands, which parse their flags, call `torch_ssanc` and print."""

import sys

from torch_ssanc._moved import OldNames

sys.meta_path.insert(0, OldNames({f"{__name__}.{name}": f"torch_ssanc.{name}" for name in ("configuration", "data")}))
