import io
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from torch_ssanc import InputError, read_responses

DATA = np.random.default_rng(0).integers(-100, 100, (3, 40)) / 128  # exact at every bit depth
pytestmark = pytest.mark.filterwarnings("ignore::torch_ssanc.DesignWarning")  # tiny and damaged files get notes


def save_v73(file, variables):
    with h5py.File(file, "w", userblock_size=512) as stream:
        for name, value in variables.items():
            stream[name] = np.atleast_2d(value).T
    with file.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_sofa(file, data, delays=0.0):
    with h5py.File(file, "w") as stream:
        stream.attrs["SOFAConventions"] = "GeneralFIR"
        stream["Data.IR"], stream["Data.SamplingRate"], stream["Data.Delay"] = data, [48000.0], np.atleast_2d(delays)


def save_ita(file, data, names, domain="time", rate=48000):
    values = data.T if domain == "time" else np.fft.rfft(data).T
    fields = {"data": values, "domain": domain, "samplingRate": rate, "channelNames": np.array(names, dtype=object)}
    file.parent.mkdir(parents=True, exist_ok=True)
    savemat(file, {"ITA_TOOLBOX_AUDIO_OBJECT": fields}, appendmat=False, do_compression=True)


WRITERS = {
    "a.wav": lambda file: soundfile.write(file, DATA.T, 48000, "PCM_U8"),
    "extensible.WAV": lambda file: soundfile.write(file, DATA.T, 48000, "PCM_24", format="WAVEX"),
    "é ü [1].flac": lambda file: soundfile.write(file, DATA.T, 48000, "PCM_16"),
    "a.npy": lambda file: np.save(file, DATA.T.astype(">f4")),
    "a.npz": lambda file: np.savez_compressed(file, g=DATA, fs=48000),
    "a.mat": lambda file: savemat(file, {"g": DATA.T, "Fs": 48000, "note": "ear"}),
    "packed.mat": lambda file: savemat(file, {"s": {"ir": DATA, "fs": 48000.0}}, do_compression=True),
    "v73.MAT": lambda file: save_v73(file, {"g": DATA, "fs": 48000}),
    "a.sofa": lambda file: save_sofa(file, DATA[:, None]),
    "time.ita": lambda file: save_ita(file, DATA, ["a", "b", "c"]),
    "freq.ita": lambda file: save_ita(file, DATA, ["a", "b", "c"], "freq"),
    "a.txt": lambda file: np.savetxt(file, DATA.T, header="fs = 48 kHz\nleft right centre"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_array(tmp_path, name):
    WRITERS[name](tmp_path / name)
    found = read_responses(tmp_path / name, sample_rate=48000 if name == "a.npy" else None)
    np.testing.assert_allclose(found.data.squeeze(), DATA, atol=1e-15)
    assert found.sample_rate == 48000


@given(
    seed=st.integers(0, 1000),
    count=st.integers(1, 4),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", "."), (", ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Messung vom 3. März, Ohr 2", "# 44 ears"]),
    header=st.booleans(),
    columns=st.booleans(),
)
def test_any_table(tmp_path_factory, seed, count, dialect, encoding, newline, title, header, columns):
    data = np.random.default_rng(seed).standard_normal((count, 9)) * 10.0 ** -(seed % 7)
    table = data.T if columns else data
    rows = [[repr(value).replace(".", dialect[1]) for value in row] for row in table.tolist()]
    names = [[f"Öhr_{index}" for index in range(table.shape[1])]] * header
    file = tmp_path_factory.mktemp("table") / "a.csv"
    file.write_bytes(newline.join([title, *(dialect[0].join(row) for row in names + rows), ""]).encode(encoding))
    np.testing.assert_array_equal(read_responses(file, sample_rate=8000).data, data)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\n0.5,1.5\n0.25,\n0.125,\n", [[0.5, 0.25, 0.125], [1.5, 0, 0]]),
        ("0.5,0.25,0.125\n1.5\n", [[0.5, 0.25, 0.125], [1.5, 0, 0]]),
        ("left;0,5;0,25;1\nright;1;2;3\n", [[0.5, 0.25, 1], [1, 2, 3]]),
        (",0,1\n0,0.5,1.5\n1,0.25,2.5\n2,0.1,3.5\n", [[0.5, 0.25, 0.1], [1.5, 2.5, 3.5]]),
        ("Time (ms),g\n0,0.5\n0.125,0.25\n0.25,1\n", [[0.5, 0.25, 1]]),
        ('sep=;\n"0,5";"1";\n;;\n"2";"3";\n"4";"5";\n', [[0.5, 2, 4], [1, 3, 5]]),
        ('"0.5","1"\n"2","3"\n"4","5"\n', [[0.5, 2, 4], [1, 3, 5]]),
        ("t,1,2\n0,0.5,1.5\n1,0.25,2.5\n2,0.1,3.5\n", [[0.5, 0.25, 0.1], [1.5, 2.5, 3.5]]),
        ("n,g\n0,1\n1,0.5\n2,0.25\n", [[1, 0.5, 0.25]]),
        ("".join(f"{n / 8000} {0.5**n}\n" for n in range(20)), [0.5 ** np.arange(20)]),
        ("left,right\n12,34\n56,78\n9,10\n", [[12, 56, 9], [34, 78, 10]]),
    ],
)
def test_table_layouts(tmp_path, text, expected):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_array_equal(read_responses(tmp_path / "a.csv", sample_rate=8000).data, expected)


def test_folders_and_patterns_in_natural_order(tmp_path):
    folder = tmp_path / "ears [2026]"
    folder.mkdir()
    for name, row in (("ear10.WAV", DATA[2]), ("Ear2.wav", DATA[1]), ("ear1.wav", DATA[0, :30])):
        soundfile.write(folder / name, row, 48000)
    (folder / "._ear1.wav").write_text("a resource fork")
    (folder / "README.txt").write_text("notes")
    for source in (folder, folder / "*.wav"):
        np.testing.assert_array_equal(read_responses(source).data, [np.pad(DATA[0, :30], (0, 10)), DATA[1], DATA[2]])
    soundfile.write(folder / "ear11.wav", DATA[0], 44100)
    with pytest.raises(InputError, match="give sample_rate"):
        read_responses(folder)
    assert read_responses(folder, sample_rate=48000).data.shape == (4, 44)


def test_channels_cells_and_delays(tmp_path):
    save_ita(tmp_path / "a.ita", DATA, ["Links Außen", "b", "Größe"])
    found = read_responses(tmp_path / "a.ita", channels=["gro\u0308ße", 0])
    assert (found.channel_names, found.data.tolist()) == (("Größe", "Links Außen"), DATA[[2, 0]].tolist())
    savemat(tmp_path / "a.mat", {"g": np.array([DATA[0], DATA[1, :9]], dtype=object), "fs": 8000})
    np.testing.assert_array_equal(read_responses(tmp_path / "a.mat").data, [DATA[0], np.pad(DATA[1, :9], (0, 31))])
    save_sofa(tmp_path / "a.sofa", DATA[None, :2], [0, 3])
    expected = [np.pad(DATA[0], (0, 3)), np.pad(DATA[1], (3, 0))]
    np.testing.assert_allclose(read_responses(tmp_path / "a.sofa").data[0], expected, atol=1e-14)


def test_ambiguity_names_the_key(tmp_path):
    np.savez(file := tmp_path / "a.npz", square=DATA[:, :3], g=DATA)
    for options, key in (
        ({}, "with key"),
        ({"key": "g"}, "sample_rate"),
        ({"key": "square", "sample_rate": 1}, "taps_axis"),
    ):
        with pytest.raises(InputError, match=key):
            read_responses(file, **options)
    np.testing.assert_array_equal(read_responses(file, key="square", sample_rate=1, taps_axis=0).data, DATA[:, :3].T)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.1,0.2\n0.3,o.4\n0.5,0.6\n", "line 2, column 2"),
        ("1.0,2.0\n,3.0\n4.0,5.0\n", "line 2, column 1 is empty"),
        ("0.1\nnan\n", "NaN"),
        ("only words\n", "no rows of numbers"),
        ("Freq (Hz),SPL\n20,80.5\n40,81.5\n80,83\n", "frequency response"),
        ("0.1x\n0.2\n0.3\n", "line 1"),
        ("n/a,0.1\n0.2,0.3\n0.4,0.5\n", "line 1"),
        ("0.1,0.2\n#DIV/0!,0.3\n0.4,0.5\n", "line 2"),
        ("1,0\n0,1\n0,0\n", "one decimal or two"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_responses(tmp_path / "a.csv", sample_rate=8000)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.txt"])
def test_truncated_files_are_refused(tmp_path, name):
    WRITERS[name](file := tmp_path / name)
    content = file.read_bytes()
    for length in (0, 20, len(content) // 2, len(content) - 9):
        file.write_bytes(content[:length])
        with pytest.raises(InputError, match="cannot read"):
            read_responses(file, sample_rate=48000)


@pytest.mark.parametrize("name", WRITERS)
@given(place=st.floats(0, 1, exclude_max=True), value=st.integers(0, 255))
def test_a_damaged_byte_is_read_or_refused_in_one_line(tmp_path_factory, name, place, value):
    WRITERS[name](file := tmp_path_factory.mktemp("damage") / name)
    content = bytearray(file.read_bytes())
    content[int(place**2 * len(content))] = value
    file.write_bytes(content)
    try:
        assert np.isfinite(read_responses(file, sample_rate=48000 if name == "a.npy" else None).data).all()
    except InputError as error:
        assert "\n" not in str(error)


def test_huge_and_pickled_files_are_refused(tmp_path):
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**5)}
    )
    (tmp_path / "huge.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("g.npy", header.getvalue())
    with h5py.File(tmp_path / "huge.mat", "w") as stream:
        stream.create_dataset("g", (10**6, 10**5), "f8", chunks=True)
    np.save(tmp_path / "objects.npy", np.array([{}, {}]), allow_pickle=True)
    (tmp_path / "plain.npy").write_bytes(pickle.dumps(DATA))
    for name, message in {
        "huge.npy": "limit",
        "huge.npz": "limit",
        "huge.mat": "limit",
        "objects.npy": "pickled",
        "plain.npy": "corrupt",
    }.items():
        with pytest.raises(InputError, match=message):
            read_responses(tmp_path / name, sample_rate=8000)


def test_published_files(data):
    raw = read_responses(data / "pandar" / "PANDAR_301_primary_direction_BoseQC20.ita", channels="Rechts Außen")
    cut = read_responses(data / "pandar" / "directions.npz", key="hrir", channels="outerR")
    np.testing.assert_allclose(raw.data[0, 150:3000], cut.data[0, :2850], atol=1e-7)
    dummy = read_responses(data / "pandar" / "PANDAR_TF_300_Sec_AFB_direction_BoseQC20.ita", channels=[0, 1])
    expected = np.load(data / "pandar" / "paths.npz")["dummy_secondary"]
    np.testing.assert_allclose(dummy.data[:, :3000], expected[:, :3000], atol=1e-6)
    kemar = read_responses(data / "sofa" / "mit_kemar_normal_pinna.sofa")
    assert (kemar.data.shape, kemar.sample_rate, np.isfinite(kemar.azimuths).sum()) == ((710, 2, 512), 44100, 72)
    assert read_responses(data / "sofa" / "UniS_Anechoic_BRIR_48k.sofa").data.shape == (37, 2, 591)
