#!/usr/bin/env python3
"""Build a verified bundle of ONNX graphs and engines. `--help` lists the options."""

import os
import sys
from pathlib import Path

# This clone's packages go before any installed copy, here and in child processes, so that an edited layer counts.
ROOT = Path(__file__).resolve().parents[1]
SOURCES = [str(ROOT / folder) for folder in ("runtime", "model", "export", "kernels")]
sys.path[:0] = SOURCES
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*SOURCES, os.environ.get("PYTHONPATH")]))

try:
    from unips_export.command import main
except ModuleNotFoundError as error:
    sys.exit(f'build_engines.py: {error}. In the repository, run: pip install -e ".[export]"')

if __name__ == "__main__":
    sys.exit(main())
