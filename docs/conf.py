"""Sphinx settings. The source folder is the repository, so links work there and on the site."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import stqmle

project, release = "stqmle", stqmle.__version__
copyright = author = "The stqmle developers"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # so that equations show without a network
    "sphinx_copybutton",
    "myst_nb",
    "numpydoc",
]
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb", "CHANGELOG.md", "CONTRIBUTING.md"]
exclude_patterns = [".*", "build", "docs/_*", "**/.ipynb_checkpoints"]
templates_path = [str(Path(__file__).with_name("_templates"))]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True

smartquotes = False  # an option's "value" must survive copying
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "pydata_sphinx_theme"
html_title = f"stqmle {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_extra_path = ["_root"]
html_copy_source = html_show_sourcelink = False
html_show_search_summary = False  # excerpts need a web server
html_sidebars = {"**": ["contents.html"]}
html_theme_options = {"navbar_center": [], "show_toc_level": 2, "footer_end": []}
