"""Sphinx's settings for the manual."""

from bichea_torch import __version__

project, release, copyright = "bichea_torch", __version__, "The bichea_torch developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", project
myst_heading_anchors = 3
default_role = "code"  # docstrings mark code as Markdown does
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar, napoleon_attr_annotations = True, False
html_static_path, html_css_files = ["wide.css"], ["wide.css"]
