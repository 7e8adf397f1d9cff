"""The names of the Triton models. All those that serve one bundle begin with the same stem, as `unips_bridge` does."""

import re

from unips.inference.bundle import GRAPHS

DEFAULT = "unips"
# Only the first release had the last of these.
ROLES = (*GRAPHS, "prepare", "bridge", "tiles", "fetch", "uint16", "finish")
PUBLIC_ROLES = "", "uint16", "tiles"  # Clients call the models that have these.


def model_name(role: str, stem: str = DEFAULT) -> str:
    """The public ensemble has no role, and its name is the stem itself."""
    return f"{stem}_{role}" if role else stem


def split_name(name: str) -> tuple[str, str]:
    """A model's stem and its role."""
    role = max((role for role in ROLES if name.endswith(f"_{role}")), key=len, default="")
    return name.removesuffix(f"_{role}") if role else name, role


def version_stem(name: str, version: int) -> str:
    return f"{name}.v{version}"


def split_stem(stem: str) -> tuple[str, int | None]:
    """The name in a stem, and its version if it has one."""
    match = re.fullmatch(r"(.+)\.v([1-9][0-9]*)", stem)
    return (match[1], int(match[2])) if match else (stem, None)
