#!/usr/bin/env bash
# Compiles exported C for a Cortex-M4 and prints its sizes in bytes. Needs arm-none-eabi-gcc. Nothing is run.
#   cortex_m_size.sh             6 + 6 biquads and the shipped paper-refined filter, in float and in fixed point
#   cortex_m_size.sh FILE.c ...  your own exports
set -euo pipefail
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

if [ $# -eq 0 ]; then
    python - "$scratch" <<'PYTHON'
import sys, warnings
import numpy as np
from scipy import signal
import torch_ssanc as ssanc

warnings.filterwarnings("ignore", "the exported filter is checked|the file leaves all|there is no DC")
sos = [signal.butter(12, corner, fs=192_000, output="sos") for corner in (2000, 500)]
biquads = ssanc.BiquadFilter(np.array(sos), sample_rate=192_000, latency_ff=2, latency_fb=2)
for name, control, bits in (("biquads", biquads, 32), ("fir", ssanc.load("paper-refined"), 16)):
    ssanc.export_filter(control, f"{sys.argv[1]}/{name}_float.c")
    ssanc.export_filter(control, f"{sys.argv[1]}/{name}_{bits}_bits.c", bits=bits)
PYTHON
    set -- "$scratch"/*.c
fi

compile=(arm-none-eabi-gcc -std=c99 -Wall -Wextra -pedantic -Werror -Os -ffreestanding -c
    -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard)
section() { arm-none-eabi-size -A "$scratch/filter.o" | awk -v name="$1" '$1 == name { sum += $2 } END { print sum + 0 }'; }

printf '%-24s %8s %8s %8s  %s\n' file code tables state "needs"
for file in "$@"; do
    type="$(sed -n 's/^} \(.*_state\);$/\1/p' "$file")"
    { cat "$file"; echo "$type one_state;"; } | "${compile[@]}" -x c - -o "$scratch/filter.o"
    printf '%-24s %8d %8d %8d  %s\n' "$(basename "$file")" "$(section .text)" "$(section .rodata)" "$(section .bss)" \
        "$(arm-none-eabi-nm -u "$scratch/filter.o" | awk '{ printf "%s ", $2 } END { if (!NR) printf "nothing" }')"
done
