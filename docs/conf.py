"""The settings with which Sphinx builds the site, for `make docs`."""

import dolfinx_scm

project = "dolfinx_scm"
author = copyright = "The dolfinx-scm developers"
release = dolfinx_scm.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"dolfinx_scm {release}"
