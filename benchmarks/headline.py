"""The README's table, from those of docs/results.md: `python -m benchmarks.headline`. It measures nothing itself."""

from benchmarks.tables import ROOT, read_table, write_table

README = ROOT / "README.md"
HEADINGS = ["filter", "data", "baseline", "result", "worst case"]


def _row(table: str, *first_cells: str) -> dict[str, str]:
    """The one row whose first cells start so, by its headings."""
    headings, *rows = read_table(table)
    [row] = [row for row in rows if all(map(str.startswith, row, first_cells))]
    assert row[-1] == "0", "the README says that no ear howls"
    return dict(zip(headings, row, strict=True))


def _mean_and_worst(cell: str) -> list[str]:
    return cell.rstrip(")").split(" (")


def _cancelling(title: str, row: dict[str, str], baseline: str = "control off") -> list[str]:
    mean, worst = _mean_and_worst(row["NR (A) (worst ear)"])
    data = "measured earbud, street noise, cross-validated"
    cases = f"{worst} dB on the worst ear; on one ear, one band is {row['overshoot']} dB louder"
    return [title, data, baseline, f"{mean} dB quieter, A-weighted", cases]


def _talker(title: str, data: str, row: dict[str, str], baseline: str = "control off") -> list[str]:
    mean, worst = _mean_and_worst(row["SNR gain (worst place)"])
    return [
        title,
        f"{data}, 24 unseen simulated rooms",
        baseline,
        f"{mean} dB more SNR",
        f"{worst} dB in the worst room",
    ]


def _refinement(title: str, limit: str) -> list[str]:
    closed, refined = (_row("refinement", limit, name) for name in ("closed form", "refined"))
    mean, worst = _mean_and_worst(refined["NR (worst ear)"])
    heard = float(refined["NR (A)"])
    return [
        title,
        "measured earbud, 14 unseen ears, the design's own room",
        f"control off; the stabilized closed form gives {_mean_and_worst(closed['NR (worst ear)'])[0]} dB",
        f"{mean} dB quieter unweighted, but {abs(heard)} dB {'louder' if heard < 0 else 'quieter'} A-weighted",
        f"{worst} dB unweighted on the worst ear",
    ]


def rows() -> list[list[str]]:
    fixed = _mean_and_worst(_row("seal", "5 folds", "fixed")["NR (A) (worst ear)"])[0]
    static, wiener = (
        _mean_and_worst(_row("postfilter", "simulated", f"baseline: {name}")["SNR gain (worst place)"])[0]
        for name in ("fixed", "Wiener")
    )
    pair = "simulated pair of earbuds, 4 outer microphones"
    return [
        _cancelling("1. cancels all sound, and is small enough for a chip", _row("parts", "the same")),
        _cancelling(
            "2. cancels all sound, and adapts to how the earbud sits",
            _row("seal", "5 folds", "4 shapes"),
            f"control off; without adapting it gives {fixed} dB",
        ),
        _talker("3. keeps a talker", "measured earbud, 2 outer microphones", _row("places", "measured", "24")),
        _talker("4. keeps a talker", pair, _row("places", "simulated, both", "24")),
        _talker(
            "5. keeps a talker, with a small network that turns the pauses down",
            pair,
            _row("postfilter", "simulated", "post-filter"),
            f"control off; with the talker as loud, a fixed filter gives {static} dB and a Wiener gain {wiener} dB",
        ),
        _refinement("6. keeps a talker, refined by gradient descent", "none"),
        _refinement("7. the same, with at most 9 dB from any microphone to the loudspeaker", "9 dB"),
    ]


if __name__ == "__main__":
    write_table("headline", HEADINGS, rows(), README)
