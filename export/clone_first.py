"""Importing this puts the clone's packages before any installed copy, here and in child processes.

So an edited layer counts, and the scripts beside it also run where unips is not installed.
"""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCES = [str(ROOT / folder) for folder in ("runtime", "model", "export", "kernels")]
sys.path[:0] = SOURCES
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*SOURCES, os.environ.get("PYTHONPATH")]))
