"""``python -m dolfinx_minimax`` is the command ``dolfinx-minimax``."""

import sys

from dolfinx_minimax.cli import main

sys.exit(main())
