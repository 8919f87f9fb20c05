"""A Sphinx extension that links each public name in code type to its page of the reference."""

import re
from collections.abc import Collection

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

REFERENCE = "generated/proxkit"
# A name such as `pk.sets.Box` or `ElasticNet.fit`, with or without its arguments.
NAME = re.compile(r"(pk\.|proxkit\.)?([\w.]+)(?:\(.*\))?", re.DOTALL)
# These also name an extra, an argument or a function of R, so they need their `pk.`.
COMMON_WORDS = {"path", "plot"}


def full_name(name: str, here: str, known: Collection[str]) -> str | None:
    """Look for a name in this page's module, at the top level, and then wherever it is unique."""
    for module in (here.rpartition(".")[0], REFERENCE):
        if f"{module}.{name}" in known:
            return f"{module}.{name}"
    found = [full for full in known if full.endswith(f".{name}")]
    if not found and name[0].isupper() and "." in name:
        return full_name(name.partition(".")[0], here, known)
    return found[0] if len(found) == 1 else None


def link_names(app: Sphinx, tree: nodes.document, here: str) -> None:
    reference = (page for page in app.env.found_docs if page.startswith(REFERENCE))
    pages = {page.removesuffix("-class"): page for page in reference}
    for literal in list(tree.findall(nodes.literal)):
        match = NAME.fullmatch(literal.astext())
        if not match or isinstance(literal.parent, nodes.reference | nodes.title):
            continue
        prefix, name = match.groups()
        if name in COMMON_WORDS and not prefix:
            continue
        full = full_name(name, here, pages)
        if full is not None and pages[full] != here:
            link = make_refnode(app.builder, here, pages[full], None, literal.deepcopy())
            literal.replace_self(link)


def setup(app: Sphinx) -> None:
    app.connect("doctree-resolved", link_names)
