"""`python -m modemix` is the `modemix` command."""

import sys

from modemix.cli import main

sys.exit(main())
