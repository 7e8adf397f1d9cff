import sys

from unips.cli import main

sys.exit(main())
