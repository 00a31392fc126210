"""Build the manual with Sphinx: ``make docs``."""

from bids_isc.version import __version__

project = "bids-isc"
release = __version__
copyright = "The bids_isc developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "sphinxcontrib.bibtex"]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # two dashes begin an option

autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
default_role = "code"
bibtex_bibfiles = ["../boilerplate/references.bib"]
bibtex_default_style = "plain"

html_theme = "furo"
html_title = f"bids-isc {release}"
