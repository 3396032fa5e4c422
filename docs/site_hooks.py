"""MkDocs hooks that make a site of the manual as it stands in the repository."""

import importlib
import logging
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "CHANGELOG.md": "changelog.md"}
PACKAGES = ("flockopt", "flockopt.envs", "flockopt.controllers", "flockopt.optim", "flockopt.bench", "flockopt.live")
_LINK = re.compile(r"\[(?P<text>[^\]]*)\]\((?!\w+:|#)(?P<path>[^)#\s]+)(?P<anchor>#[^)\s]*)?\)")
_CODE = re.compile(r"(```.*?```)", re.DOTALL)
_log = logging.getLogger("mkdocs.hooks")


def on_config(config: Any) -> None:
    sections = {name: pages for entry in config.nav for name, pages in entry.items()}
    listed = {page for pages in sections.values() for page in ([pages] if isinstance(pages, str) else pages)}
    sections["Reference"] += sorted({page.name for page in ROOT.glob("docs/*.md")} - listed)
    sections["API"] += [f"api/{package}.md" for package in PACKAGES]


def on_files(files: Any, config: Any) -> None:
    for source, page in OUTSIDE.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    for package in PACKAGES:
        files.append(File.generated(config, f"api/{package}.md", content=_api_page(package)))


def _api_page(package: str) -> str:
    """Every public name of a package, from its docstring."""
    module = importlib.import_module(package)
    entries = [f"::: {package}.{name}" for name in sorted(module.__all__, key=str.lower)]
    return "\n\n".join([f"# {package}", module.__doc__ or "", *entries])


def on_page_markdown(markdown: str, page: Any, config: Any, **_: Any) -> str:
    """Point each link at its page. One to any other file goes to `repo_url` if that is set, and else becomes text."""
    name = page.file.src_uri
    folder = "" if name in OUTSIDE.values() else "docs"

    def relinked(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(folder, link["path"]))
        if not (ROOT / path).exists():
            _log.warning(f"{name} links to {path}, which does not exist")
        if path in OUTSIDE or (path.startswith("docs/") and not path.endswith(".py")):
            return f"[{link['text']}]({OUTSIDE.get(path, path.removeprefix('docs/'))}{link['anchor'] or ''})"
        return f"[{link['text']}]({config.repo_url.rstrip('/')}/blob/main/{path})" if config.repo_url else link["text"]

    return "".join(part if _CODE.fullmatch(part) else _LINK.sub(relinked, part) for part in _CODE.split(markdown))
