"""Hatchling's build hook, which compiles the native kernels into a wheel. Zig builds for any platform on any other."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

PACKAGE = "unips/cpu_kernels"
KERNELS = Path(__file__).parents[1] / "runtime" / PACKAGE / "c"
PLATFORM_VARIABLE = "UNIPS_WHEEL_PLATFORM"


class Platform(NamedTuple):
    target: str  # Zig's name for it, with the oldest glibc or macOS that it must run on
    suffix: str
    builds: dict[str, str]  # The keys are what `best_build` in cpu.h returns, and the values Zig's names for the CPUs.


X86_64 = {"baseline": "x86_64", "avx2": "x86_64_v3", "avx512": "x86_64_v4", "avx512_bf16": "x86_64_v4+avx512bf16"}
# By wheel tag. These are the platforms that OpenVINO has wheels for.
PLATFORMS = {
    "manylinux_2_17_x86_64": Platform("x86_64-linux-gnu.2.17", ".so", X86_64),
    "manylinux_2_17_aarch64": Platform("aarch64-linux-gnu.2.17", ".so", {"baseline": "baseline"}),
    "macosx_11_0_arm64": Platform("aarch64-macos.11.0", ".dylib", {"baseline": "apple_m1"}),
    "win_amd64": Platform("x86_64-windows-gnu", ".dll", X86_64),
}


def chosen_platform() -> str | None:
    """The tag to build for: the one asked for, or else this machine's. With None, the wheel has only the source."""
    asked = os.environ.get(PLATFORM_VARIABLE)
    if asked and asked not in PLATFORMS:
        raise SystemExit(f"{PLATFORM_VARIABLE} must be one of {', '.join(PLATFORMS)}, not {asked!r}")
    return asked or next((tag for tag in platform_tags() if tag in PLATFORMS), None)


def compile_builds(platform: Platform, folder: Path) -> list[Path]:
    """Compile each of the platform's builds into `folder`."""
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", platform.target, "-s"]
    flags = (KERNELS / "compile_flags.txt").read_text("utf-8").split()
    caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(folder / "cache"))

    def run(*arguments: str | Path) -> None:
        subprocess.run([*zig, *arguments], check=True, env=caches | dict(os.environ))

    libraries = []
    for name, cpu in platform.builds.items():
        code, library = folder / f"{name}.o", folder / f"{name}{platform.suffix}"
        # Linking is a step of its own, or Zig would build its C runtime again for each CPU.
        run(*flags, f"-mcpu={cpu}", "-c", KERNELS / "all.c", "-o", code)
        run("-O2", "-shared", code, "-o", library)
        libraries.append(library)
    return libraries


class KernelsHook(BuildHookInterface):
    """Builds outside the checkout, where a stale library would hide later edits to the C."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder = tempfile.TemporaryDirectory()
        tag = chosen_platform()
        if version == "editable" or tag is None:
            return
        for library in compile_builds(PLATFORMS[tag], Path(self.folder.name)):
            build_data["force_include"][str(library)] = f"{PACKAGE}/compiled/{library.name}"
        build_data.update(tag=f"py3-none-{tag}", pure_python=False)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.folder.cleanup()
