"""A saved filter as a frozen layer in your own model: here, learning a gain for each microphone."""

import torch
from torch import nn

import torch_ssanc as ssanc


class MicrophoneGains(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(channels, 1))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.gain * x


torch.manual_seed(0)
control = ssanc.load("paper-refined").float().requires_grad_(False)
model = nn.Sequential(MicrophoneGains(5), control)

x = torch.randn(2, 5, 4000)  # batch, microphones, samples
sensitivity = torch.tensor([[1.2], [0.8], [1.1], [0.9], [1.0]])
wanted = control(x)
optimizer = torch.optim.Adam(model[0].parameters(), lr=0.02)
for _ in range(150):
    optimizer.zero_grad()
    nn.functional.mse_loss(model(sensitivity * x), wanted).backward()
    optimizer.step()

calibrated = (model[0].gain * sensitivity).detach().flatten()
print("sensitivity after calibration:", calibrated)
