"""Brings the pages at the top of the repository into the MkDocs site."""

import pathlib
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = pathlib.Path(__file__).resolve().parent.parent
TOP_PAGES = ("README.md", "CHANGELOG.md", "BUILD_NOTES.md")


def on_files(files: Files, config: Any) -> Files:
    """Adds the top-level pages to the site's files."""
    for name in TOP_PAGES:
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Returns the page with its links fixed for the site, where all pages share one folder."""
    return markdown.replace("](docs/", "](").replace("](../", "](")
