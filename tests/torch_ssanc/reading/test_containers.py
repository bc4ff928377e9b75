"""MATLAB's and Octave's structures, ITA objects, and the sizes in audio headers."""

import struct

import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import savemat

from tests.torch_ssanc.reading.samples import RATE, G, T, assert_holds, read_text, table
from torch_ssanc import InputError
from torch_ssanc.reading.responses import gather
from torch_ssanc.support.filenames import find_files

HANDLE = np.array([[0xDD000000, 2, 1, 1, 1, 1]], dtype="u4")


def struct_array(*elements):
    return np.array([tuple(element.values()) for element in elements], dtype=[(name, "O") for name in elements[0]])


def save_v73(file, variables):
    """As MATLAB lays out structs, struct arrays and text."""

    def put(group, name, value):
        if isinstance(value, dict):
            node = group.create_group(name)
            for field, entry in value.items():
                put(node, field, entry)
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], "u2"))
            node.attrs["MATLAB_class"] = np.bytes_("char")
        elif getattr(value, "dtype", np.dtype(float)).names:
            node, store = group.create_group(name), group.file.require_group("#refs#")
            for field in value.dtype.names:
                references = [[put(store, str(len(store)) + field, entry).ref] for entry in value[field]]
                node.create_dataset(field, data=np.array(references, dtype=h5py.ref_dtype))
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
        return node

    with h5py.File(file, "w", userblock_size=512) as stream:
        for name, value in variables.items():
            put(stream, name, value)


@pytest.fixture(
    params=[lambda file, variables: savemat(file, variables, appendmat=False), save_v73], ids=["v5", "v7.3"]
)
def save(request, tmp_path):
    return lambda variables, name="a.mat": request.param(tmp_path / name, variables) or tmp_path / name


def test_struct_arrays(save):
    file = save({"ears": struct_array(*({"ir": {"time": T, "amplitude": g}, "fs": RATE} for g in G))})
    assert_holds(gather(file, "ears.ir.amplitude"), note="")
    assert_holds(gather(file), note="")
    found = gather(save({"s": struct_array(*({"h": n * G.T, "azimuth": -30 * n} for n in (1, 2, 3))), "fs": RATE}))
    assert_holds(found, [G, 2 * G, 3 * G])
    assert found.azimuths.tolist() == [330, 300, 270]


def test_differing_rates_are_refused_until_one_is_selected(save):
    file = save({"ears": struct_array({"ir": G[0], "fs": RATE}, {"ir": G[1], "fs": 44100})})
    with pytest.raises(InputError, match="differing sample rates"):
        gather(file, assumed_rate=RATE)
    assert_holds(gather(file, select={0: 1}), G[1:], 44100)


def test_an_object_is_never_taken_for_taps(tmp_path):
    def element(kind, payload):
        return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)

    savemat(old := tmp_path / "old.mat", {"fs": RATE})
    handle = [(6, struct.pack("<II", 13, 0)), (5, struct.pack("<ii", 6, 1)), (1, b""), (6, HANDLE.tobytes())]
    fields = [(6, struct.pack("<II", 17, 0)), (1, b"ears"), (1, b"MCOS"), (1, b"timetable")]
    fields.append((14, b"".join(element(*field) for field in handle)))
    old.write_bytes(old.read_bytes() + element(14, b"".join(element(*field) for field in fields)))
    save_v73(new := tmp_path / "new.mat", {"fs": RATE, "ears": HANDLE})
    with h5py.File(new, "r+") as stream:
        stream["ears"].attrs["MATLAB_class"] = np.bytes_("timetable")
    for file in (old, new):
        for key in (None, "ears", "ears.left"):
            with pytest.raises(InputError, match="ears is a MATLAB timetable"):
                gather(file, key)
    with h5py.File(new, "r+") as stream:
        stream["g"] = G
    assert_holds(gather(new), note="timetable ears left out")


def test_text_under_the_ending_mat(tmp_path):
    ascii_ = table(*G, mark="", form="{:16.7e}")
    assert_holds(read_text(tmp_path, ascii_, "a.mat", assumed_rate=RATE), note="")
    assert_holds(read_text(tmp_path, "   4.8000000e+04\n" + ascii_, "a.mat"), note="taken as the sample rate")
    octave = "# Created by Octave 9.2.0\n# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 3\n"
    octave += "# name: who\n# type: sq_string\n# elements: 1\n# length: 3\nAda\n\n\n"
    octave += f"# name: t\n# type: double_range\n# base, limit, increment\n0 {T[-1]} {T[1]}\n\n\n"
    octave += "# name: g\n# type: matrix\n# rows: 50\n# columns: 2\n" + table(*G, mark=" ")
    assert_holds(read_text(tmp_path, octave, "a.mat"), note="taken as seconds")
    more = octave + "# name: cube\n# type: matrix\n# ndims: 3\n 50 2 2\n" + table(np.ravel([G, 2 * G]))
    assert_holds(read_text(tmp_path, more, "a.txt", key="cube", select={2: 1}), 2 * G)
    more = octave + "# name: c\n# type: cell\n# rows: 1\n# columns: 2\n"
    more += "".join("# name: <cell-element>\n# type: matrix\n# rows: 50\n# columns: 1\n" + table(g) for g in G)
    assert_holds(read_text(tmp_path, more, "a.mat", key="c"))
    with pytest.raises(InputError, match="truncated"):
        read_text(tmp_path, octave[:-100], "a.mat")


@pytest.mark.parametrize("samples", [49, 50])
@pytest.mark.parametrize("kind", ["energy", "power"])
def test_ita_spectra(save, kind, samples):
    bins = np.fft.rfft(G[:, :samples])
    if kind == "power":  # as ita_fft scales them
        bins[:, 1 : 25 if samples == 50 else None] *= np.sqrt(2)
        bins[:, 25:] /= np.sqrt(2)
        bins /= samples
    fields = {"data": bins.T, "domain": "freq", "signalType": kind, "samplingRate": RATE}
    found = gather(save({"ITA_TOOLBOX_AUDIO_OBJECT": fields}, "a.ita"))
    assert_holds(found, G[:, :samples], note="odd" * (samples % 2))


def test_ita_instances(save):
    def instances(*arrays):
        elements = ({"data": data.T, "domain": "time", "samplingRate": RATE} for data in arrays)
        return gather(save({"ITA_TOOLBOX_AUDIO_OBJECT": struct_array(*elements)}, "a.ita"))

    assert_holds(instances(G[:1], G[1:]), note="")
    assert_holds(instances(G, 2 * G, 3 * G), [G, 2 * G, 3 * G], note="")


@pytest.mark.parametrize(
    ("name", "form", "subtype"),
    [
        *(("a.wav", form, "PCM_24") for form in ("WAV", "RF64")),
        *(("a.w64", "W64", "FLOAT"), ("a.aiff", "AIFF", "PCM_24"), ("a.aifc", "AIFF", "FLOAT")),
        ("a.ogg", "OGG", "VORBIS"),
    ],
)
def test_truncated_audio_is_refused(tmp_path, name, form, subtype):
    soundfile.write(file := tmp_path / name, np.tile(G, 200).T, RATE, subtype, format=form)
    assert_holds(gather(file), np.tile(G, 200), note="", within=0.3 if form == "OGG" else 1e-6)
    content = file.read_bytes()
    for length in (len(content) - 24, len(content) * 3 // 4):
        file.write_bytes(content[:length])
        with pytest.raises(InputError, match="truncated"):
            gather(file)


def test_a_header_that_states_too_little(tmp_path):
    soundfile.write(file := tmp_path / "a.wav", G.T, RATE, "PCM_24")
    content = file.read_bytes()
    at = content.index(b"data") + 4
    for size in (0, 60):
        file.write_bytes(content[:at] + struct.pack("<I", size) + content[at + 4 :])
        assert_holds(gather(file), note="header states too little", within=1e-6)
    for tail in (b"LIST\4\0\0\0INFO", b"_PMX\2\0\0\0ab", b"TAG".ljust(128, b"x"), bytes(12)):
        file.write_bytes(content + tail)
        assert_holds(gather(file), note="", within=1e-6)
    soundfile.write(file := tmp_path / "a.aiff", G.T, RATE, "PCM_24")
    content = file.read_bytes()
    at = content.index(b"SSND") + 4
    file.write_bytes(content[:at] + struct.pack(">I", 68) + content[at + 4 :])
    with pytest.raises(InputError, match="wrong size"):
        gather(file)


def test_text_that_stops_within_a_line_is_refused(tmp_path):
    with pytest.raises(InputError, match="truncated"):
        read_text(tmp_path, table(*G).rpartition(",")[0], assumed_rate=RATE)


def test_libsndfile_gets_no_file_descriptor(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "ö.wav", G.T, RATE, "DOUBLE")
    opened, original = [], soundfile.SoundFile
    monkeypatch.setattr(
        soundfile, "SoundFile", lambda file, **options: opened.append(file) or original(file, **options)
    )
    assert_holds(gather(tmp_path / "ö.wav"))
    assert [isinstance(file, int) for file in opened] == [False]


def test_an_unknown_home_folder():
    with pytest.raises(InputError, match="does not exist"):
        find_files("~nobody_here/g.wav", [".wav"])
