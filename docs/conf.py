"""Sphinx's settings. scripts/docs builds the site."""

import torchlie

project = "torchlie"
author = "The torchlie developers"
release = torchlie.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
myst_heading_anchors = 3
# The tutorials are stored with their outputs, and the tests execute them.
nb_execution_mode = "off"

default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
# In this style, one entry may describe several attributes.
napoleon_custom_sections = [("Attributes", "params_style")]
smartquotes = False
copybutton_exclude = ".linenos, .gp, .go"
