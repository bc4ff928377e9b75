"""An FIR layer as a `torch.export` program."""

import io
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..filters.fir import ControlFilter

_EXPORTS_FFT = torch.__version__ >= "2.7"  # before, an FFT fixes the length of its input


def program_bytes(layer: ControlFilter, notes: Sequence[str]) -> bytes:
    module = layer if _EXPORTS_FFT else _Convolution(layer)
    example = torch.zeros(2, layer.channels, 16)
    any_batch_and_length = {0: torch.export.Dim.DYNAMIC, 2: torch.export.Dim.DYNAMIC}
    program = torch.export.export(module, (example,), dynamic_shapes=(any_batch_and_length,), strict=False)
    torch.export.save(program, buffer := io.BytesIO(), extra_files={"conventions.txt": "\n".join(notes)})
    return buffer.getvalue()


class _Convolution(nn.Module):
    """The layer without an FFT: `(batch, K+1, N)` to `(batch, N)`."""

    kernel: Tensor

    def __init__(self, layer: ControlFilter) -> None:
        super().__init__()
        self.register_buffer("kernel", layer.impulse_response().detach().flip(-1)[None])
        self.register_buffer("internal_model", layer.internal_model)

    def forward(self, x: Tensor) -> Tensor:
        return functional.conv1d(functional.pad(x, (self.kernel.shape[-1] - 1, 0)), self.kernel).squeeze(1)
