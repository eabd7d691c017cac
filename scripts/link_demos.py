"""A hook for MkDocs that copies the demos into the site, so that the gallery can link them."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

DEMOS = Path(__file__).parents[1] / "demos"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the scripts, as demos/name.py."""
    for path in sorted(DEMOS.glob("*.py")):
        files.append(File.generated(config, f"demos/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """In the repository the folder lies beside the pages' own; in the site, inside it."""
    return markdown.replace("](../demos/", "](demos/")
