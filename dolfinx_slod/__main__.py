"""`python -m dolfinx_slod` is the command `dolfinx-slod`."""

import sys

from dolfinx_slod import cli

if __name__ == "__main__":
    sys.exit(cli.main())
