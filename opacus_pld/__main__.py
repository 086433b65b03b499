"""`python -m opacus_pld`, which is the same as `opacus-pld`."""

import sys

from opacus_pld.cli import main

if __name__ == "__main__":
    sys.exit(main())
