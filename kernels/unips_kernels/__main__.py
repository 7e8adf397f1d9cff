import sys

from unips_kernels.report import main

if __name__ == "__main__":
    sys.exit(main())
