"""`python -m benchmarks [design] [streaming] [commands]` prints the speed table."""

import itertools
import sys

from benchmarks.measuring import print_table

from . import commands, design, streaming

if __name__ == "__main__":
    parts = {"design": design, "streaming": streaming, "commands": commands}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    rows = itertools.chain.from_iterable(parts[name].rows() for name in sys.argv[1:] or parts)
    print_table(["what", "time", "peak MB", "error", "against the baseline"], rows)
