"""What the site has beyond the Markdown files: the gallery, listings of sources, and MathML."""

import ast
import html
import logging
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

DOCS = Path(__file__).parents[1]
EXAMPLES = sorted((DOCS.parent / "examples").glob("*.py"))
SOURCE_LINK = re.compile(r"\]\(\.\./((?:benchmarks|corejax|examples)/[\w/]+)\.py\)")
FORMULA = re.compile(r'(<(?:span|div) class="arithmatex">)\\([(\[])(.*?)\\[)\]]</', re.DOTALL)
log = logging.getLogger("mkdocs.hooks.corejax")


def on_files(files: Any, config: Any) -> Any:
    """Each example, and each source file that a page links to, gets a page."""
    linked = {x for page in DOCS.glob("*.md") for x in SOURCE_LINK.findall(page.read_text("utf-8"))}
    for name in sorted(linked | {f"examples/{path.stem}" for path in EXAMPLES}):
        path = DOCS.parent / f"{name}.py"
        parts = [f"# {path.name}", _summary(path), _figure(path, "../")]
        parts.append(f"```python\n{path.read_text('utf-8')}```")
        files.append(File.generated(config, f"{name}.md", content="\n\n".join(parts)))
    colours = HtmlFormatter().get_style_defs(".highlight")
    files.append(File.generated(config, "site/code.css", content=colours))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    cards = (
        f"<div markdown>\n[{_figure(path, '')}{path.name}](examples/{path.stem}.md)\n\n"
        f"{_summary(path)}\n</div>"
        for path in EXAMPLES
    )
    gallery = "\n".join(['<div class="gallery" markdown>', *cards, "</div>"])
    return SOURCE_LINK.sub(r"](\1.md)", markdown.replace("<!-- gallery -->", gallery))


def on_page_content(content: str, page: Any, **_: Any) -> str:
    """Browsers draw MathML by themselves, so the site loads no script or font from elsewhere."""

    def typeset(match: re.Match[str]) -> str:
        latex = html.unescape(match[3]).replace("{aligned}", "{align*}")
        mathml = convert(latex, display="block" if match[2] == "[" else "inline")
        if unknown := re.findall(r">(\\[a-zA-Z]+)<", mathml):
            log.warning("%s has LaTeX that cannot be drawn: %s", page.file.src_uri, unknown)
        return f"{match[1]}{mathml}</"

    return FORMULA.sub(typeset, content)


def _summary(path: Path) -> str:
    return (ast.get_docstring(ast.parse(path.read_text("utf-8"))) or "").partition("\n\n")[0]


def _figure(path: Path, up: str) -> str:
    where = f"figures/examples/{path.stem}.png"
    return f"![Its plot]({up}{where})" if path in EXAMPLES and (DOCS / where).exists() else ""
