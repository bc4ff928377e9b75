"""The imitations of measuring tools' files that lie beside the measured data."""

import numpy as np
import pytest

from tests.torch_ssanc.reading.samples import RATE, assert_holds
from torch_ssanc import InputError
from torch_ssanc.reading.responses import gather


def test_shared_inputs(data):
    if not (folder := data.parent / "inputs").is_dir():
        pytest.skip("the shared inputs are absent")
    g = np.load(folder / "expected.npz")["G"]
    directions = np.arange(1, 5)[:, None, None] * g
    for pattern, expected, options in (
        ("rate_*", g, {}),
        ("time_*.[cm]*", g, {}),
        ("rew_*", g[:1], {}),
        ("labview.lvm", g, {}),
        ("matlab_nested_structs.mat", g, {"key": "ears.ir.amplitude"}),
        ("matlab_ascii.mat", g, {"assumed_rate": RATE}),
        ("octave_text.mat", g[:1], {}),
        ("two_instances.ita", g, {}),
        ("wav_size_*", g, {}),
        ("*with_azimuth.*", directions, {}),
        ("sofa_*", directions, {}),
        ("file_per_direction", directions, {"clockwise": True}),
        ("file_per_microphone", directions, {"join": "microphones"}),
        ("taps_drivers_microphones.mat", 3 * g, {"select": {1: 2}}),
    ):
        files = list(folder.glob(pattern))
        assert files
        for file in files:
            assert_holds(found := gather(file, **options), expected, within=1e-4)
            assert expected is not directions or found.azimuths.tolist() == [0, 30, 60, 90]
    assert gather(folder / "spectrum_rew.txt").band == (750, 24_000)
    assert "level" in gather(folder / "matlab_int16.mat").notes[0]
    for name, message in {
        "time_uneven.txt": "uneven steps",
        **dict.fromkeys(("spectrum_complex.mat", "spectrum_no_header.txt"), "frequency response"),
        "matlab_table_v7.mat": "MATLAB table",
        "matlab_mixed_rates.mat": "differing sample rates",
        "truncated.aiff": "it is truncated",
    }.items():
        with pytest.raises(InputError, match=message):
            gather(folder / name, assumed_rate=RATE)
