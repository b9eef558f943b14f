"""MkDocs hooks: the README is the home page, and formulas become MathML when the site is built."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

FORMULA = re.compile(r'(class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.S)
# The converter writes these as variables, which a browser sets without any space around them.
FUNCTION = re.compile(r"<mi>(log|ln|exp)</mi>")


def on_files(files: Files, config: Any) -> Files:
    readme = Path(config.config_file_path).with_name("README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_content(page_html: str, **_: object) -> str:
    def as_mathml(match: re.Match[str]) -> str:
        display = "block" if match[2] == "[" else "inline"
        mathml = convert(html.unescape(match[3]), display=display)
        return match[1] + FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)

    return FORMULA.sub(as_mathml, page_html)
