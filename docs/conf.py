"""Build the manual from the project's root: `sphinx-build -W -c docs . site`.

The pages are plain Markdown, so that they read well in the repository too. The menu comes from the
README's table of pages, and the API reference from the names in api.md.
"""

import inspect
import re
import shutil
from operator import attrgetter
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import tollset

project, root_doc = "tollset", "README"
html_title, html_theme, html_copy_source = "tollset", "furo", False
html_show_copyright = False
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_fence_as_directive = ["dollarmath"], ["math"]
myst_heading_anchors = 3
# The tests run the notebooks.
nb_execution_mode = "off"
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_ivar, toc_object_entries_show_parents = True, "hide"
autodoc_inherit_docstrings = False
# MathML needs no script from elsewhere, and a faulty formula stops the build.
html_math_renderer = "mathml"
# These members serve the solvers.
UNLISTED = "complete, ends, graph, position, routes"


def menu(readme):
    for caption, pages in re.findall(r"(?m)^\| (\w[\w ]*) \| (\[.*) \|$", readme):
        names = "\n".join(re.findall(r"\]\((.*?)\)", pages))
        yield f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{names}\n```\n"


def with_docstrings(table):
    lines = []
    for name in re.findall(r"`([\w.]+)`", "".join(re.findall(r"(?m)^\|[^|]*", table[0]))):
        kind = "class" if inspect.isclass(attrgetter(name)(tollset)) else "function"
        lines.append(f".. auto{kind}:: tollset::{name}" + "()" * (name in ("Network", "Result")))
        if kind == "class" and "." not in name:
            lines.append(f"   :members:\n   :exclude-members: {UNLISTED * (name == 'Network')}")
    return table[0] + "\n```{eval-rst}\n" + "\n".join(lines) + "\n```\n"


def extend(app, page, text):
    if page == root_doc:
        text[0] += "".join(menu(text[0]))
    elif page == "docs/api":
        text[0] = re.sub(r"(?m)(^\|.*\n)+", with_docstrings, text[0])


def mathml(writer, node):
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    writer.body.append(f'<div style="margin: 1em 0">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    from pygments.lexers.special import TextLexer

    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (mathml, None), (mathml, None))
    app.connect("source-read", extend)
    app.connect("build-finished", front_page)
