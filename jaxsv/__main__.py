"""`python -m jaxsv` is the `jaxsv` command."""

import sys

from jaxsv.cli import main

if __name__ == "__main__":
    sys.exit(main())
