"""The filter file: a filter's tensors and one JSON header entry in a safetensors container."""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
from torch import Tensor

from ..errors import InputError
from ..spec import Spec
from ..support.files import FileName, shipped_files, write_atomically
from .gain_network import TENSORS as NETWORK_TENSORS

_TENSORS = {  # by format version; a file has the lowest that holds it
    1: {"weight", "internal_model"},
    2: {"sos"},
    3: {"sos", "poles", "offset", "shapes", "bounds", "plant", "reference", "weights"},
    4: {"sos", "poles", "offset", "shapes", "bounds", "plant", "reference", "weights", "blocker"},
    5: {"weight", "internal_model", "cancel", "crossovers", *NETWORK_TENSORS},
    6: {"sos", "cancel", "crossovers", *NETWORK_TENSORS},
}
FORMAT_VERSION = max(_TENSORS)
# There is one key, since safetensors orders several at random and equal filters should be equal files.
_HEADER_KEY = "torch_ssanc"
_LATER_FIELDS = ("noise_weighting", "hear_through", "inner_sensitivity")
Filter = TypeVar("Filter")


def write_filter(
    file: FileName, tensors: dict[str, Tensor], settings: dict[str, Any], spec: Spec | None, record: dict[str, Any]
) -> None:
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"the filter holds NaN or infinity, so {file} was not written")
    version = next(version for version, names in _TENSORS.items() if names == set(tensors))
    header = {"format_version": version, **settings, "spec": spec and _settings(spec), "record": record}
    try:
        text = json.dumps(header, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"the filter's record must hold plain JSON values: {error}") from error
    write_atomically(file, safetensors.torch.save(tensors, {_HEADER_KEY: text}))


def _settings(spec: Spec) -> dict[str, Any]:
    """Without later fields that are at their defaults, so that earlier releases can still open such a file."""
    values = dataclasses.asdict(spec)
    defaults = dataclasses.asdict(Spec())
    return {name: value for name, value in values.items() if name not in _LATER_FIELDS or value != defaults[name]}


def read_filter(file: FileName, build: Callable[..., Filter]) -> Filter:
    """Hand the file's contents to `build`, as the keyword arguments of a filter's class."""
    try:
        with safetensors.safe_open(_locate(file), "pt") as stream:
            header = json.loads((stream.metadata() or {})[_HEADER_KEY])
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"it has format version {header['format_version']}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade torch_ssanc"
                )
            return build(
                **{name: stream.get_tensor(name) for name in _TENSORS[header["format_version"]]},
                **{name: header[name] for name in ("sample_rate", "latency_ff", "latency_fb", "record")},
                spec=header["spec"] and Spec(**header["spec"]),
            )
    except InputError as error:
        raise InputError(f"cannot load {file}: {error}") from error
    except (safetensors.SafetensorError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"cannot load {file}: it is damaged or not a torch_ssanc filter ({error})") from error


def _locate(file: FileName) -> Path:
    if Path(file).is_file():
        return Path(file)
    if Path(file).is_dir():
        raise InputError("it is a folder; name a .safetensors file in it, or open a whole run with Result.load")
    shipped = shipped_files(Path(__file__).parents[1], "checkpoints", ".safetensors")
    if str(file) not in shipped:
        raise InputError(f"there is no such file, and the shipped filters are: {', '.join(shipped)}")
    return shipped[str(file)]
