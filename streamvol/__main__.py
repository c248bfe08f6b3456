"""`python -m streamvol`."""

import sys

from streamvol.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
