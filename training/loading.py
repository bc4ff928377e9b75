"""Released names that now live in the library. `torch_ssanc.fit` and `Problem.load` read configurations too."""

from torch_ssanc.configuration.loading import dump_config, load_config, mode_configs, shipped_configs

__all__ = ["dump_config", "load_config", "mode_configs", "shipped_configs"]
