"""The manual's relative links, anchors and source paths all lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "avng_dask"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
SOURCE_FOLDERS = {
    *("avng_dask", "deploy", "docker", "docs", "flows", "requirements", "tests", "tools", ".ci"),
    *(file.parent.name for file in PACKAGE.glob("*/__init__.py")),
}

each_page = pytest.mark.parametrize("page", [ROOT / "README.md", *MANUAL], ids=lambda page: page.name)


def prose(page):
    return re.sub(r"(?ms)^```.*?^```$", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    return {
        re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose(page))
    }


def links(page):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in link]


def resolves(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


def source_paths(page):
    """Python files, paths that start in a folder of the source, and the modules of tools and benchmarks."""
    text = page.read_text(encoding="utf-8")
    words = {word.rstrip(".") for word in re.findall(r"[\w./-]+", text)}
    paths = {word for word in words if word.endswith(".py") or ("/" in word and word.split("/")[0] in SOURCE_FOLDERS)}
    modules = re.findall(r"(?:-m |--preload )((?:tools|tests|avng_dask)(?:\.\w+)+)", text)
    return paths | {module.replace(".", "/") + ".py" for module in modules}


@each_page
def test_every_link_resolves(page):
    assert [link for link in links(page) if not resolves(page, link)] == []


@each_page
def test_every_source_path_exists(page):
    assert {path for path in source_paths(page) if not ((ROOT / path).exists() or (PACKAGE / path).exists())} == set()


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in MANUAL} <= set(links(ROOT / "README.md"))
