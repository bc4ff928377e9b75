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


def _cancelling(title: str, row: dict[str, str], baseline: str) -> list[str]:
    mean, worst = _mean_and_worst(row["NR (A) (worst ear)"])
    cases = f"{worst} dB on the worst ear; one band on one ear is {row['overshoot']} dB louder"
    return [
        title,
        "measured earbud in street noise, cross-validated",
        baseline,
        f"{mean} dB quieter (A-weighted)",
        cases,
    ]


def _talker(title: str, data: str, row: dict[str, str], baseline: str = "control off") -> list[str]:
    mean, worst = _mean_and_worst(row["SNR gain (worst place)"])
    result = f"{mean} dB better ratio of talker to noise"
    return [title, f"{data}, in 24 unseen simulated rooms", baseline, result, f"{worst} dB in the worst room"]


def rows() -> list[list[str]]:
    fixed = _mean_and_worst(_row("seal", "5 folds", "fixed")["NR (A) (worst ear)"])[0]
    equally_loud = _mean_and_worst(_row("postfilter", "simulated", "baseline: fixed")["SNR gain (worst place)"])[0]
    free, limited = (
        [_mean_and_worst(_row("refinement", limit, name)["NR (worst ear)"]) for name in ("closed form", "refined")]
        for limit in ("none", "9 dB")
    )
    simulated = "simulated earbuds with 4 microphones"
    return [
        _cancelling(
            "cancelling with 12 biquads, allowing for hiss and real parts", _row("parts", "the same"), "control off"
        ),
        _cancelling(
            "cancelling that adapts to the fit, without those allowances",
            _row("seal", "5 folds", "4 shapes"),
            f"control off; without adapting it gives {fixed} dB",
        ),
        _talker("keeping a talker", "measured earbud with 2 microphones", _row("places", "measured", "24")),
        _talker("keeping a talker", simulated, _row("places", "simulated, both", "24")),
        _talker(
            "the same with a small neural post-filter",
            simulated,
            _row("postfilter", "simulated", "post-filter"),
            f"control off; a fixed filter with an equally loud talker gives {equally_loud} dB",
        ),
        *(
            [
                f"gradient descent, keeping a talker, {limit}",
                "measured earbud, 14 held-out ears, in the design's own room",
                f"control off; the paper's closed form gives {closed[0]} dB",
                f"{refined[0]} dB quieter (unweighted)",
                f"{refined[1]} dB on the worst ear",
            ]
            for limit, (closed, refined) in {"with no gain limit": free, "with a 9 dB gain limit": limited}.items()
        ),
    ]


if __name__ == "__main__":
    write_table("headline", HEADINGS, rows(), README)
