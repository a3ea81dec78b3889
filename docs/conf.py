"""Sphinx's settings. `python -m docs` prepares the sources that they apply to."""

from importlib.metadata import version as installed

project = html_title = "quantbook"
author = copyright = "The quantbook developers"
version = release = installed("quantbook")

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_proof",
    "docs.values",
]

nb_execution_mode = "off"
nb_merge_streams = True
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
numfig = True

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_css_files = ["book.css"]
html_js_files = ["lessons.js", "book.js", "pages.js", "search.js"]
templates_path = ["templates"]
html_copy_source = False
html_show_copyright = False
html_context = {"default_mode": "auto"}  # light or dark, as the device is
html_theme_options = {
    "article_header_start": ["toggle-primary-sidebar.html", "breadcrumbs.html"],
    "collapse_navbar": True,
    "footer_content_items": ["author.html", "licence.html"],
    "home_page_in_toc": False,
    "navbar_persistent": [],
    "pygments_light_style": "a11y-high-contrast-light",
    "pygments_dark_style": "a11y-high-contrast-dark",
    "show_toc_level": 2,
    "use_download_button": False,
    "use_fullscreen_button": False,
}
