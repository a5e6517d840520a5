"""An MkDocs hook that copies into the site the files outside docs/ that the pages link to.

A link such as ``../examples/demo.py`` then works both in the repository and in the site.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
_LINK = re.compile(r"\]\((?!\w+:|#)([^)#]+)")


def on_files(files, config):
    pages = [Path(page.abs_src_path) for page in files.documentation_pages()]
    while pages:
        page = pages.pop()
        for link in _LINK.findall(page.read_text(encoding="utf-8")):
            target = (page.parent / link).resolve()
            # A missing file is left out, so that MkDocs reports the broken link.
            if target.is_file() and not target.is_relative_to(ROOT / "docs"):
                name = f"repository/{target.relative_to(ROOT).as_posix()}"
                if files.get_file_from_path(name) is None:
                    files.append(File.generated(config, name, abs_src_path=str(target)))
                    pages += [target] if target.suffix == ".md" else []
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("repository/"):
        return markdown.replace("](../docs/", "](../../")
    return markdown.replace("](../", "](repository/")
