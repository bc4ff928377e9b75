"""`python -m training.fit`, the same as `ssanc fit`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
