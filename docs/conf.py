"""The manual's site. `make docs` builds it, and fails on any warning."""

import sys
from pathlib import Path

import proxkit

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "proxkit"
release = proxkit.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "site_pages",
    "site_links",
]

myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
