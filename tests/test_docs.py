"""The manual's links lead somewhere, and the files that it names exist."""

import re

import pytest

from tests.support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "triton_repo" / "README.md"])
SOURCES = "benchmarks", "deploy", "examples", "export", "kernels", "model", "qgis", "runtime", "tests", "wheels"
pytestmark = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them of headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https://)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_named_files(page):
    if page.name == "CHANGELOG.md":
        pytest.skip("it names the files of earlier releases")
    files = [f"/{path.relative_to(ROOT).as_posix()}/" for top in SOURCES for path in (ROOT / top).rglob("*")]
    files += [f"/{path.name}/" for path in ROOT.iterdir()]
    named = re.findall(r"`((?:[a-z_]+/)+[a-z_]+(?:\.\w+|/)?|[a-z_]+\.py)`", prose(page))
    made = "build/", "dist/", "unips/environment"  # These are written by a command.
    missing = [
        n
        for n in named
        if not n.startswith(made) and not any(re.search(rf"/{n.rstrip('/')}(\.py)?/$", f) for f in files)
    ]
    assert not missing
