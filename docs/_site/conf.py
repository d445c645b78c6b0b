"""The manual as a site. `make docs` builds it from the README, the pages and the docstrings."""

import importlib.metadata
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "smcjax"
release = importlib.metadata.version("smcjax-toolkit")
extensions = ["myst_parser", "sphinx_copybutton", "api_pages", "mathml", "navigation"]

# The root of the repository is the source, so a link works both here and in plain Markdown.
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/reference/*.md"]
exclude_patterns = [".*", "build", "runs"]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False  # a prime in a formula is no apostrophe
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "smcjax"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"
