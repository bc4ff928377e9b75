"""What a single fit and a fit of modes both do with a chip's filters."""

from typing import Any

import torch_ssanc as ssanc
from torch_ssanc.designs.music import music_response
from torch_ssanc.designs.request import DesignRequest
from torch_ssanc.filters import Filter

from .adaptation import adaptation_results
from .designing import Recipe
from .scoring import Bench


def earbud_results(filters: dict[str, Filter], recipe: Recipe, request: DesignRequest, bench: Bench) -> dict[str, Any]:
    """Give the chip's filters their music equalisers, and return the entries `music` and `adaptation` if they apply."""
    results, shown = {}, bench.ears[bench.ears.shown]
    fixed, final = filters["biquads"], filters[recipe.final_name]
    for control in dict.fromkeys([fixed, final]):
        recipe.add_music(request, control)
    stable = ssanc.stability(final, shown).stable
    if "music" in final.record and stable.any():
        results["music"] = music_response(final, shown[stable])
    if isinstance(final, ssanc.AdaptiveFilter) and isinstance(fixed, ssanc.BiquadFilter):
        results["adaptation"] = adaptation_results(final, fixed, bench.scene, shown)
    return results


def note_scores(control: Filter, ear: str, simulated: bool, scores: dict[str, Any]) -> None:
    """Add to the filter's record what the run found out."""
    control.record |= {"ear": ear, "simulated": simulated}
    if scores.get("held_out", {}).get("paths"):
        control.record["held_out_stability"] = {key: scores["held_out"][key] for key in ("paths", "unstable", "margin")}
