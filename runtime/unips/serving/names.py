"""The names of the Triton models. All those that serve one bundle begin with the same stem, as `unips_bridge` does."""

from unips.inference.bundle import GRAPHS

DEFAULT = "unips"
# Only the first release had the last of these.
ROLES = (*GRAPHS, "prepare", "bridge", "tiles", "fetch", "uint16", "finish")


def model_name(role: str, stem: str = DEFAULT) -> str:
    """The public ensemble has no role, and its name is the stem itself."""
    return f"{stem}_{role}" if role else stem


def split_name(name: str) -> tuple[str, str]:
    """A model's stem and its role."""
    role = max((role for role in ROLES if name.endswith(f"_{role}")), key=len, default="")
    return name.removesuffix(f"_{role}") if role else name, role
