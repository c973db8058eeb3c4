"""`python -m ldjt`."""

import sys

from ldjt.cli import main

if __name__ == "__main__":
    sys.exit(main())
