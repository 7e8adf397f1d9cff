#!/usr/bin/env python3
"""Check the GPU path stage by stage, from a clone, with nothing installed. `--help` lists the options."""

import sys

import clone_first  # noqa: F401

try:
    from unips_export.diagnose.report import main
except ModuleNotFoundError as error:
    sys.exit(f'diagnose.py: {error}. In the repository, run: pip install ".[kernels]"')

if __name__ == "__main__":
    sys.exit(main())
