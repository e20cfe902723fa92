"""``python -m napari_subpixel`` is the command ``subpixel``."""

import sys

from .cli.main import main

sys.exit(main())
