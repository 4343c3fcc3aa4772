"""Gathers the site's sources in build/pages: the README, docs/, linked files and the reference.

The Markdown in the repository links to files by their places there. Here each link is redirected to
the page that shows that file, so the same text works on a code host and on the site.
"""

import posixpath
import re
import shutil
from importlib.resources import files

from . import ROOT
from .reference import reference_pages

PAGES = ROOT / "build/pages"
_SPECIAL_PAGES = {"README.md": "index.md", "examples": "examples.md"}
# Code is matched too, so that something like f[0](x) in it is left alone.
_CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?P<target>[\w./-]+)(?=[#)])", re.DOTALL)


def page_of(path: str) -> str:
    """Return the place on the site of a file of the repository."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return _SPECIAL_PAGES.get(path, f"source/{path}.md")


def add_markdown(path: str) -> None:
    """Add a page with its links redirected, and a listing of each source file that it links to."""

    def redirect(match: re.Match[str]) -> str:
        if match["target"] is None:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), match["target"]))
        if page_of(target).startswith("source/"):
            _add_listing(target)
        return "](" + posixpath.relpath(page_of(target), posixpath.dirname(page_of(path)) or ".")

    _write(page_of(path), _CODE_OR_LINK.sub(redirect, (ROOT / path).read_text(encoding="utf-8")))


def _add_listing(path: str) -> None:
    source = ROOT / path
    language, text = source.suffix[1:] or "text", source.read_text(encoding="utf-8")
    _write(page_of(path), f"# `{path}`\n\n````{language}\n{text}\n````\n")


def _write(page: str, text: str) -> None:
    (PAGES / page).parent.mkdir(parents=True, exist_ok=True)
    (PAGES / page).write_text(text, encoding="utf-8")


def main() -> None:
    """Write build/pages afresh."""
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES)
    shutil.copy(ROOT / "website/style.css", PAGES)
    # Browsers need a font with a MATH table to stretch brackets, and many systems have none.
    font = "STIXTwoMath-Regular.ttf"
    (PAGES / font).write_bytes((files("ziamath") / "fonts" / font).read_bytes())
    for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        add_markdown(path.relative_to(ROOT).as_posix())
    for name, text in reference_pages().items():
        _write(f"reference/{name}", text)


if __name__ == "__main__":
    main()
