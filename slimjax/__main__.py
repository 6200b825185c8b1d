"""`python -m slimjax`."""

import sys

from slimjax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
