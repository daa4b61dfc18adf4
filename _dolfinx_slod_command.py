"""Starts the command `dolfinx-slod`. It stands outside the package, which needs DOLFINx to load."""

import sys
from importlib.metadata import version

_HELP = """\
usage: dolfinx-slod [-h] [--version] {demo,study,info} ...

Super-localized orthogonal decomposition for DOLFINx. Its commands cannot run yet:
"""


def main() -> int:
    """Run the command, or say in one line what is missing."""
    try:
        from dolfinx_slod import cli
    except ImportError as error:
        if "--version" in sys.argv:
            print("dolfinx-slod", version("dolfinx-slod"))
            return 0
        if {"-h", "--help"} & set(sys.argv):
            print(_HELP, error, sep="")
            return 0
        print("Error:", *str(error).split(), file=sys.stderr)
        return 1
    return cli.main()
