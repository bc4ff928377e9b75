"""The layer between torchaudio transforms. Needs the [torchaudio] extra and a torch build that it matches."""

import torch
from torchaudio import transforms

import torch_ssanc as ssanc

control = ssanc.load("paper-refined").float()
pipeline = torch.nn.Sequential(
    transforms.Resample(48_000, control.sample_rate),
    control,
    transforms.MelSpectrogram(control.sample_rate, n_fft=1024, n_mels=40),
)

torch.manual_seed(0)
microphones = torch.randn(2, 5, 48_000)
spectrogram = pipeline(microphones)
spectrogram.log().mean().backward()
print("mel spectrogram of the loudspeaker signal:", tuple(spectrogram.shape))
