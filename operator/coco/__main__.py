"""`python -m coco` is `coco`."""

import sys

from coco.cli.main import main

sys.exit(main())
