import sys

from unips_export.diagnose.report import main

sys.exit(main())
