"""`python -m shrec_scipion` is the `shrec` command."""

import sys

from shrec_scipion.cli import main

sys.exit(main())
