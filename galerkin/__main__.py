"""`python -m galerkin`"""

import sys

from galerkin.cli import main

sys.exit(main())
