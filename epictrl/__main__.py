"""``python -m epictrl`` is the ``epictrl`` command."""

import sys

from epictrl.cli import main

if __name__ == "__main__":
    sys.exit(main())
