"""The talker's relative impulse responses: read, or estimated."""

import numpy as np

from ..configuration.keys import SceneConfig, Source
from ..errors import InputError
from ..measuring.identification import estimate_reirs
from ..numerics.resampling import resample_acausal
from ..support.inputs import Array
from .audio import Audio, Parts
from .journal import fact, guess
from .sources import read_source

_REIR_DURATION = 0.1125  # s on each side of lag zero


def load_reirs(
    scene: SceneConfig, source: Source | None, audio: Audio, parts: Parts, channels: list[int], reference: int
) -> tuple[Array, int]:
    """`(K+1, taps)` or a set `(D, K+1, taps)` for these channels of the audio, and the taps before lag zero.

    `parts` is the audio of the place that they are for.
    """
    rate = audio.sample_rate

    def own_rows(responses: Array, key: str) -> Array:
        if audio.outer_only and len(responses) == audio.channels - 1:
            responses = np.pad(responses, [(0, 1), (0, 0)])
        if len(responses) not in (len(channels), audio.channels):
            raise InputError(f"{key} has {len(responses)} channels but the audio has {audio.channels}")
        return responses[channels] if len(responses) == audio.channels else responses

    if source is not None:
        found = read_source(source, "scene.reirs", None, rows=True, acausal=True, guessed_rate=audio.file_rate)
        reirs = own_rows(found.data, "scene.reirs")
        origin = int(np.abs(reirs[reference]).argmax()) if scene.anticausal is None else scene.anticausal
        if scene.anticausal is None:
            guess(f"Lag zero of the ReIRs is taken as tap {origin}, the reference's peak. scene.anticausal sets it.")
        return resample_acausal(reirs, origin, found.sample_rate, rate)
    if scene.target_irs is not None:
        responses = [
            read_source(scene.target_irs, "scene.target_irs", rate, rows=True, guessed_rate=audio.file_rate).data
        ]
    elif audio.target_irs is not None:
        responses = audio.target_irs
    elif "speech" in parts:
        responses = [parts["speech"]]
        fact("The talker's relative impulse responses (ReIRs) are estimated from the speech recording.")
        if audio.design.kinds is not None:
            fact(
                "Those hold each room's echoes. To keep the direct sound alone, give scene.target_irs from a dry room."
            )
    else:
        raise InputError("a mixture does not tell where the talker is; give scene.reirs or scene.target_irs")
    default = round(_REIR_DURATION * rate)
    anticausal = default if scene.anticausal is None else scene.anticausal
    members = [
        estimate_reirs(own_rows(each, "scene.target_irs"), reference, anticausal, scene.causal or default)
        for each in responses
    ]
    return members[0] if len(members) == 1 else np.stack(members), anticausal
