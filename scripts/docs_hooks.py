"""MkDocs hooks that bring files from outside docs/ into the site.

The pages link to each other as they lie in the checkout, so that they work as plain Markdown. In
the site the README is the home page, and every other file that a page links to is copied in.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).resolve().parents[1]
_DOCS = _ROOT / "docs"
_HOME = _ROOT / "README.md"
_LOCAL_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the README, and the files outside docs/ that it or a page links to."""
    linked = {
        (page.parent / target).resolve()
        for page in (_HOME, *_DOCS.rglob("*.md"))
        for target in _LOCAL_LINK.findall(page.read_text("utf-8"))
    }
    for path in sorted({_HOME, *linked}):
        if path.is_file() and not path.is_relative_to(_DOCS):
            files.append(File.generated(config, _place(path).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Points each link at its target's place in the site."""
    source = Path(page.file.abs_src_path or "")

    def moved(link: re.Match[str]) -> str:
        target = _place((source.parent / link[0]).resolve())
        return Path(os.path.relpath(target, _place(source).parent)).as_posix()

    return _LOCAL_LINK.sub(moved, markdown)


def _place(path: Path) -> Path:
    if path == _HOME:
        return Path("index.md")
    return path.relative_to(_DOCS if path.is_relative_to(_DOCS) else _ROOT)
