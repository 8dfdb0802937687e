"""Self-contained pages from templates. They share one style, and users' text stays text."""

import base64
from collections.abc import Callable
from typing import Any

import jinja2

from tightening import __version__


def rendered(template: str, filters: dict[str, Callable[..., str]] | None = None, **parts: Any) -> str:
    """`template` is a path within this package, such as report/report.html."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("simulate", ""), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"base64": lambda png: base64.b64encode(png).decode(), **(filters or {})}
    return environment.get_template(template).render(version=__version__, **parts)
