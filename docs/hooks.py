"""Brings the pages at the top of the repository into the MkDocs site."""

import pathlib
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = pathlib.Path(__file__).resolve().parent.parent
TOP_PAGES = ("README.md", "CHANGELOG.md", "BUILD_NOTES.md")


def on_files(files: Files, config: Any) -> Files:
    for name in TOP_PAGES:
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the site, all pages are in one folder."""
    return markdown.replace("](docs/", "](").replace("](../", "](")
