#!/usr/bin/env python3
"""Build a verified bundle of ONNX graphs and engines. `--help` lists the options."""

import sys

import clone_first  # noqa: F401

try:
    from unips_export.command import main
except ModuleNotFoundError as error:
    sys.exit(f'build_engines.py: {error}. In the repository, run: pip install -e ".[export]"')

if __name__ == "__main__":
    sys.exit(main())
