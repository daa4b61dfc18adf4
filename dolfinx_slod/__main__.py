"""`python -m dolfinx_slod` is the command `dolfinx-slod`."""

import sys

from dolfinx_slod.cli import main

if __name__ == "__main__":
    sys.exit(main())
