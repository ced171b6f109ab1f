"""The manual as a site: `sphinx-build -W -c docs . build/site`, from the top folder. A broken link fails the build."""

from typing import Any

project = html_title = "tabcpso-jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["*.md", "docs/*.md", "experiments/results/*.md"]
exclude_patterns = ["build", ".venv"]
root_doc, html_theme, default_role = "docs/index", "furo", "literal"
myst_heading_anchors, myst_enable_extensions = 3, ["html_image"]
napoleon_use_ivar, autodoc_typehints = True, "none"


def _unlisted(_: Any, name: str, source: list[str]) -> None:
    """The summaries of the experiments are reached by links alone."""
    if name.startswith("experiments/"):
        source[0] = f"---\norphan: true\n---\n{source[0]}"


def setup(app: Any) -> None:
    """Sphinx calls this."""
    app.connect("source-read", _unlisted)
