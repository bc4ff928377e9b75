#!/usr/bin/env bash
# Synthesises the built-in speech clips. Needs Flite 2.2 (Carnegie Mellon University) and the soundfile package.
set -euo pipefail
folder="$(dirname "$0")/../torch_ssanc/synthetic/speech"
scratch="$(mktemp -d)"
trap 'rm -r "$scratch"' EXIT

speak() {
    flite -voice "$2" -t "$3" -o "$scratch/clip.wav"
    python -c "import sys, soundfile; soundfile.write(sys.argv[2], *soundfile.read(sys.argv[1]), 'PCM_16')" \
        "$scratch/clip.wav" "$folder/$1.flac"
}

speak talker slt "The ferry leaves the north pier just after six. Please bring a warm jacket and some fresh bread. \
We should reach the small island before the weather changes. Then we can walk up to the old lighthouse."
speak other-talker rms "Our neighbour fixed the garden gate with a borrowed hammer. She thought the job would take \
five minutes. By evening, three people were searching the shed for a missing hinge."
speak babble-1 awb "I usually order the soup, but today the fish looks much better. Did you hear that the bridge is \
closed until June? My brother says the bus goes all the way around the valley now."
speak babble-2 slt "Nobody told us the kitchen shuts at nine. Could you pass the jug of water, and those two glasses? \
Last summer we cycled along the coast, and it rained every single morning."
