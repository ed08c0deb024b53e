"""Run the command."""

import sys

from jgmm.check.command import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
