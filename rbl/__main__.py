"""Run the command line as ``python -m rbl``."""

import sys

from rbl._cli import main

if __name__ == "__main__":
    sys.exit(main())
