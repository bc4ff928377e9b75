"""Azimuths and elevations, selecting from axes, and joining files."""

import itertools

import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import savemat

from tests.torch_ssanc.reading.samples import RATE, G, T, assert_holds, read_text, table
from torch_ssanc import InputError
from torch_ssanc.reading.responses import gather

H = np.arange(1, 5)[:, None, None] * G  # (directions, microphones, taps)
AZIMUTHS = np.array([0.0, 30, 60, 270])


def save_sofa(file, data=H, **positions):
    """Each position is a pair of its type and its values."""
    with h5py.File(file, "w") as stream:
        stream["Data.IR"], stream["Data.SamplingRate"] = data, [RATE]
        for name, (kind, values) in positions.items():
            stream[name] = np.atleast_2d(values).astype(float)
            stream[name].attrs["Type"] = np.bytes_(kind)
    return file


def spherical(azimuths, elevations=0):
    return "spherical", np.stack(np.broadcast_arrays(azimuths, elevations, 2), axis=-1)


def around(centre, azimuths):
    return "cartesian", np.stack(
        [np.cos(np.radians(azimuths)), np.sin(np.radians(azimuths)), 0 * azimuths], -1
    ) + centre


@pytest.mark.parametrize(
    "positions",
    [
        {"SourcePosition": around([3, 2, 1.5], AZIMUTHS), "ListenerPosition": ("cartesian", [3, 2, 1.5])},
        {"SourcePosition": around([0, 2, 0], AZIMUTHS), "ListenerPosition": spherical(90)},
        {"SourcePosition": spherical(AZIMUTHS + 90), "ListenerView": ("cartesian", [0, 3, 0])},
        {"SourcePosition": spherical(10), "ListenerView": spherical(10 - AZIMUTHS), "ListenerUp": ("", [0, 0, 1])},
        {"SourcePosition": spherical(-AZIMUTHS), "ListenerUp": ("cartesian", [0, 0, -1])},
    ],
    ids=["moved", "moved, spherical", "turned", "turning head", "upside down"],
)
def test_sofa_directions_are_the_listeners(tmp_path, positions):
    found = gather(save_sofa(tmp_path / "a.sofa", **positions))
    assert_holds(found, H, note="")
    np.testing.assert_allclose(found.azimuths, AZIMUTHS, atol=1e-9)


def test_sofa_emitters(tmp_path):
    emitters = ("cartesian", around([0, 0, 0], AZIMUTHS)[1][..., None])
    stored = H.transpose(1, 2, 0)[None]  # (measurements, receivers, taps, emitters)
    file = save_sofa(tmp_path / "a.sofa", stored, SourcePosition=("cartesian", [0, 0, 0]), EmitterPosition=emitters)
    found = gather(file, select={0: 0})
    assert_holds(found, H)
    np.testing.assert_allclose(found.azimuths, AZIMUTHS, atol=1e-9)


def test_elevation_and_clockwise(tmp_path):
    sofa = save_sofa(tmp_path / "a.sofa", SourcePosition=spherical([10, 20, 20, 30], [0, 30, 32, 30]))
    np.savez(npz := tmp_path / "a.npz", h=H, fs=RATE, azimuth=[10, 20, 20, 30], elevation=[0, 30, 32, 30])
    for file in (sofa, npz):
        np.testing.assert_array_equal(gather(file).azimuths, [10, np.nan, np.nan, np.nan])
        np.testing.assert_array_equal(gather(file, elevation=30, clockwise=True).azimuths, [np.nan, 340, np.nan, 330])
        with pytest.raises(InputError, match="choose one of 0, 30, 32"):
            gather(file, elevation=60)
    np.savez(npz, h=H, fs=RATE, azimuth=AZIMUTHS)
    with pytest.raises(InputError, match="no elevations are stated"):
        gather(npz, elevation=30)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_an_azimuth_variable_finds_its_axis(tmp_path, order):
    savemat(tmp_path / "a.mat", {"h": H.transpose(order), "Az_deg": [0, 30, 60, -90], "fs": RATE})
    found = gather(tmp_path / "a.mat")
    assert_holds(found, H, note="")
    np.testing.assert_array_equal(found.azimuths, AZIMUTHS)


def test_more_directions_than_taps_in_radians(tmp_path):
    data = np.arange(1, 73)[:, None, None] * G / 72
    np.savez(tmp_path / "a.npz", h=data, azimuths=np.radians(np.arange(72) * 5), fs=RATE)
    found = gather(tmp_path / "a.npz")
    assert_holds(found, data, note="radians")
    np.testing.assert_allclose(found.azimuths, np.arange(72) * 5)


@pytest.mark.parametrize("kind", ["mat", "sofa", "csv", "wav"])
def test_one_file_for_each_direction(tmp_path, kind):
    files = [
        tmp_path / f"{index}{f'_az{azimuth:g}' * (kind == 'wav')}.{kind}"
        for index, azimuth in enumerate([0, 30, 60, -90])
    ]
    for file, data, azimuth in zip(files, H, AZIMUTHS, strict=True):
        if kind == "mat":
            savemat(file, {"h": data.T, "fs": RATE, "azimuth": azimuth})
        elif kind == "sofa":
            save_sofa(file, data[None], SourcePosition=spherical(azimuth))
        elif kind == "csv":
            file.write_text(table(*data, above=f"# fs = 48k\n# azimuth: {azimuth} deg"))
        else:
            soundfile.write(file, data.T, RATE, "DOUBLE")
    found = gather(tmp_path)
    assert_holds(found, H, note="from its name" * (kind == "wav"))
    assert (found.azimuths.tolist(), found.files) == (AZIMUTHS.tolist(), tuple(files))


def test_one_file_for_each_microphone(tmp_path):
    savemat(tmp_path / "1.mat", {"h": H[:, 0].T, "fs": RATE, "azimuth": AZIMUTHS})
    savemat(tmp_path / "2.mat", {"h": H[::-1, ::-1], "fs": RATE, "azimuth": AZIMUTHS[::-1]})
    found = gather(tmp_path, join="microphones")
    assert_holds(found, H[:, [0, 1, 0]], note="")
    assert (found.azimuths.tolist(), len(found.files)) == (AZIMUTHS.tolist(), 4)
    assert_holds(gather(tmp_path, join="microphones", channels=[2, 1]), H)
    savemat(tmp_path / "2.mat", {"h": H[:, 1], "fs": RATE, "azimuth": AZIMUTHS + 5})
    with pytest.raises(InputError, match="directions differ"):
        gather(tmp_path, join="microphones")


def test_select_counts_the_axes_as_stored(tmp_path):
    savemat(
        file := tmp_path / "a.mat", {"h": H.transpose(2, 0, 1), "fs": RATE, "azimuth": AZIMUTHS, "channels": ["a", "b"]}
    )
    one = gather(file, select={1: 2})
    assert_holds(one, 3 * G)
    assert one.channel_names == ("a", "b")
    some = gather(file, select={1: [3, 1], -1: 0})
    assert_holds(some, H[[3, 1], 0])
    assert (some.azimuths.tolist(), some.channel_names) == ([270, 30], None)
    assert_holds(gather(file, select={0: range(20)}), H[..., :20], note="20 of its 50")
    assert_holds(read_text(tmp_path, table(T, *G), select={1: 2}), G[1:])
    for select, message in (({3: 0}, "axis 3"), ({1: 4}, "count from 0"), ({0: 1}, "time runs"), ({1: 0.5}, "whole")):
        with pytest.raises(InputError, match=message):
            gather(file, select=select)


def test_rows_keep_their_names_and_files(tmp_path):
    np.savez(first := tmp_path / "1.npz", h=H[:2], fs=RATE, channels=["a", "b"])
    (second := tmp_path / "2.csv").write_text(table(T, G[0], above="t (s),c"))
    found = gather(tmp_path, rows=True)
    assert (found.channel_names, found.files) == (("a", "b", "a", "b", "c"), (first,) * 4 + (second,))
