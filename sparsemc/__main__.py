"""``python -m sparsemc`` is the ``sparsemc`` command."""

import sys

from sparsemc.cli import main

if __name__ == "__main__":
    sys.exit(main())
