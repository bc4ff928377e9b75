"""Responses, and ways to write them, that the tests of the readers share."""

import numpy as np

from torch_ssanc.reading.responses import gather

RATE = 48000
G = (np.random.default_rng(1).standard_normal((2, 50)) * 0.2 * 0.9 ** np.arange(50)).round(7)
N = np.arange(50)
T = N / RATE


def table(*columns, above="", mark=",", form="{:.9g}"):
    """Text with one line for each entry of the columns, whose numbers are printed by `form`."""
    rows = [
        [cell if isinstance(cell, str) else form.format(cell) for cell in row] for row in zip(*columns, strict=True)
    ]
    return "\n".join([*filter(None, [above]), *(mark.join(row) for row in rows), ""])


def read_text(folder, text, name="a.csv", **options):
    (folder / name).write_text(text, encoding="utf-8")
    return gather(folder / name, **options)


def assert_holds(found, expected=G, rate=RATE, note=None, within=1e-9):
    """With `note`, some note has these words; with an empty one, there are no notes."""
    assert (found.data.shape, found.sample_rate) == (np.shape(expected), rate)
    np.testing.assert_allclose(found.data, expected, atol=within, rtol=0)
    if note is not None:
        assert any(note in sentence for sentence in found.notes) if note else not found.notes, found.notes
