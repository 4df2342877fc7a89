"""The site: sphinx-build -W docs output/site"""

from docutils import nodes
from sphinx.util.docutils import SphinxDirective
from typer.testing import CliRunner

import xgeb
from xgeb.cli import app

project = "xgeb"
release = xgeb.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
nitpicky = True

myst_heading_anchors = 3  # the same anchors as a git host makes
default_role = "literal"  # so that `name` means in a docstring what it means in Markdown
smartquotes_action = "D"  # dashes only: the quotes of "geb" must stay straight
highlight_language = "none"

# The docstrings give the types in words.
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries = False  # each function has a heading already

html_theme = "furo"
html_title = f"xgeb {release}"
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}  # 100 columns fit
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


class CommandHelp(SphinxDirective):
    """Show what `xgeb COMMAND --help` prints."""

    required_arguments = 1

    def run(self):
        result = CliRunner().invoke(app, [*self.arguments, "--help"], prog_name="xgeb")
        if result.exit_code != 0:
            raise self.error(result.output)
        return [nodes.literal_block(text=result.output, language="none")]


def setup(sphinx):
    sphinx.add_directive("command-help", CommandHelp)
