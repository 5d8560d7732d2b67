"""The layers of the package, and the manual's links and reference."""

import ast
import re
from pathlib import Path

from manual import api_page

ROOT = Path(__file__).parents[1]
LAYERS = (
    "spec plots backend symbolic solvers moments inference filters systems studies impulse "
    "identification files report cli"
).split()


def imports(tree):
    """The folder of each import from this package, wherever in a file it stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            for alias in node.names:
                path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if path[0] == "jaxfilter" and set(path[1:2]) & set(LAYERS):
                    yield path[1]
                assert "_src" not in path and "internal" not in path, path


def test_imports_point_down():
    upward = [
        f"{path.relative_to(ROOT)} imports {target}"
        for rank, layer in enumerate(LAYERS)
        for path in (ROOT / "jaxfilter" / layer).rglob("*.py")
        for target in imports(ast.parse(path.read_text()))
        if LAYERS.index(target) > rank
    ]
    assert not upward
    assert {path.parent.name for path in ROOT.glob("jaxfilter/*/__init__.py")} == set(LAYERS)


def test_the_reference_is_current():
    assert api_page.PAGE.read_text() == api_page.text(), "run python tests/manual/api_page.py"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, (page.name, name, anchor)
