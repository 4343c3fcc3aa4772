"""Writes the pages of the API reference, as instructions to mkdocstrings."""

import inspect
import json
from typing import Any

from torchlie import LieGroup

from .public import public_members, public_modules, public_objects


def reference_pages() -> dict[str, str]:
    """Return the Markdown of an index, a page for each group, and one for each public module."""
    pages, rows = {}, []
    for module in public_modules():
        path, links = module.__name__, []
        page = [f"# {path}", inspect.getdoc(module) or ""]
        for name, value in public_objects(module).items():
            full_name = f"{path}.{name}"
            # A group has dozens of methods, which would bury the rest of its module's page.
            if inspect.isclass(value) and issubclass(value, LieGroup):
                pages[f"{full_name}.md"] = _entry(full_name, value, heading_level=1)
                page.append(f"- [`{name}`]({full_name}.md): {_summary(value)}")
                links.append(f"[`{name}`]({full_name}.md)")
            else:
                links.append(f"[`{name}`]({path}.md#{full_name})")
        for name, value in public_objects(module).items():
            if f"{path}.{name}.md" not in pages:
                page.append(_entry(f"{path}.{name}", value, heading_level=2))
        pages[f"{path}.md"] = "\n\n".join(page)
        rows.append(f"## [{path}]({path}.md)\n\n{_summary(module)}\n\n{', '.join(links)}")
    titles = sorted(name.removesuffix(".md") for name in pages)
    navigation = ["- [API reference](index.md)", *(f"- [{title}]({title}.md)" for title in titles)]
    index = "\n\n".join(["# API reference", *rows])
    return pages | {"index.md": index, "SUMMARY.md": "\n".join(navigation)}


def _summary(value: Any) -> str:
    return (inspect.getdoc(value) or "").partition("\n")[0]


def _entry(path: str, value: Any, heading_level: int) -> str:
    members = public_members(value) if inspect.isclass(value) else []
    options = json.dumps({"heading_level": heading_level, "members": members})
    title = f"---\ntitle: {path}\n---\n\n" if heading_level == 1 else ""
    return f"{title}::: {path}\n    options: {options}\n"
