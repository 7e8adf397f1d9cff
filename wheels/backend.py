"""The build back end. It is Hatchling's, except that a wheel also asks for a C compiler.

An editable install compiles nothing, and so does not download one. Run this file to build every platform's wheel.
"""

import os
from typing import Any

import hatchling.build
from hatchling.build import build_editable, build_sdist, build_wheel, get_requires_for_build_editable

from hook import PLATFORM_VARIABLE, PLATFORMS, chosen_platform

__all__ = ["build_editable", "build_sdist", "build_wheel", "get_requires_for_build_editable"]

COMPILER = "ziglang==0.17.1"  # constraints.txt has the same, so that the tests check the code that users run.


def get_requires_for_build_wheel(config_settings: dict[str, Any] | None = None) -> list[str]:
    requirements = hatchling.build.get_requires_for_build_wheel(config_settings)
    return [*requirements, COMPILER] if chosen_platform() else requirements


if __name__ == "__main__":
    for platform in PLATFORMS:
        os.environ[PLATFORM_VARIABLE] = platform
        print(f"dist/{build_wheel('dist')}", flush=True)
