import sys

from unips_export.command import main

sys.exit(main())
