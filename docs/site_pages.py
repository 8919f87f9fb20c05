"""A Sphinx extension that writes the reference from `__all__`, and the gallery from `examples/`."""

import ast
import inspect
import re
import shutil
from pathlib import Path
from types import ModuleType

from sphinx.application import Sphinx
from sphinx.util import logging

import proxkit

DOCS = Path(__file__).parent
GENERATED = DOCS / "generated"
SPELLINGS = {word.lower(): word for word in ("CT", "Fourier", "MRI", "PCA", "Poisson", "TV")}
# Users never build these, so their constructors' arguments are left out.
RETURNED_ONLY = {
    proxkit.Certificate,
    proxkit.Factorization,
    proxkit.Path,
    proxkit.Result,
    proxkit.Status,
}


def write(name: str, *lines: str) -> None:
    (GENERATED / name).write_text("\n".join(lines) + "\n", encoding="utf-8")


def heading(title: str) -> str:
    return f"{title}\n{'=' * len(title)}\n"


def escaped(line: str) -> str:
    """Keep the bars, stars and underscores of formulas from being read as markup."""
    parts = re.split(r"(`+[^`]*`+)", line)
    parts[::2] = (re.sub(r"(?<!\\)([|*]|_\b)", r"\\\1", part) for part in parts[::2])
    return "".join(parts)


def docstring(name: str, value: object) -> str:
    """Return the docstring; the lack of one fails the build."""
    text = value.__doc__ if inspect.isclass(value) else inspect.getdoc(value)
    if not text:
        logging.getLogger(__name__).warning(f"{name} is public, and has no docstring")
    return inspect.cleandoc(text or " ")


def members(kind: type) -> list[str]:
    """Return the public methods and properties that proxkit gives a class."""
    owners = [base for base in kind.__mro__ if base.__module__.startswith("proxkit")]
    found = {
        name: value
        for base in reversed(owners)
        for name, value in vars(base).items()
        if (name[0] != "_" or name == "__call__") and not name.endswith("_request")
    }
    is_base = kind in (proxkit.Loss, proxkit.Penalty, proxkit.Set)
    return [
        name
        for name, value in found.items()
        if inspect.isfunction(value) or isinstance(value, property | classmethod)
        if is_base or not getattr(value, "_is_placeholder", False)
    ]


def object_page(name: str, value: object) -> str:
    """Write the page of a class or function, and return the page's name."""
    body = [f".. autofunction:: {name}"]
    if inspect.isclass(value):
        listed = members(value)
        for member in listed:
            docstring(f"{name}.{member}", getattr(value, member))
        body = [f".. autoclass:: {name}{'()' if value in RETURNED_ONLY else ''}"]
        if listed:
            body += [f"   :members: {', '.join(listed)}", "   :special-members: __call__"]
            body = body if "__call__" in listed else body[:-1]
    # Without the suffix, `Path` and `path` would be one file on macOS and Windows.
    page = f"{name}-class" if inspect.isclass(value) else name
    write(f"{page}.rst", heading(name.rpartition(".")[2]), *body)
    return page


def module_page(module: ModuleType) -> list[str]:
    """Write the pages of a module and of the modules in it, and return the modules' names."""
    modules, rows, pages = [module.__name__], [], []
    for key in sorted(module.__all__, key=str.lower):
        name, value = f"{module.__name__}.{key}", getattr(module, key)
        if inspect.ismodule(value):
            modules += module_page(value)
            continue
        summary = " ".join(docstring(name, value).split("\n\n")[0].split())
        page = object_page(name, value)
        rows += [f"   * - :doc:`{page}`", f"     - {escaped(summary)}"]
        pages.append(f"   {page}")
    introduction = map(escaped, docstring(module.__name__, module).splitlines())
    table, tree = [".. list-table::", "", *rows], [".. toctree::", "   :hidden:", "", *pages]
    write(f"{module.__name__}.rst", heading(module.__name__), *introduction, "", *table, "", *tree)
    return modules


def gallery() -> None:
    """Give a page to each example that has a picture of its name."""
    entries, pages = [], []
    for script in sorted((DOCS.parent / "examples").glob("*.py")):
        if not (DOCS / "images" / f"{script.stem}.png").exists():
            continue
        title = script.stem.replace("_", " ").capitalize()
        title = " ".join(SPELLINGS.get(word.lower(), word) for word in title.split())
        about = ast.get_docstring(ast.parse(script.read_text(encoding="utf-8"))) or ""
        summary = " ".join(about.split("\n\n")[0].split())
        picture, page = f"![{title}](../images/{script.stem}.png)", f"example-{script.stem}"
        run = f"In a clone, `python examples/{script.name}` draws this picture."
        source = f"```{{literalinclude}} ../../examples/{script.name}\n```"
        write(f"{page}.md", f"# {title}\n", summary, "", picture, "", run, "", source)
        entries += [f"## {title}\n", f"{summary} [Source]({page}.md)\n", f"{picture}\n"]
        pages.append(page)
    write("gallery.md", "# Gallery\n", *entries, "```{toctree}", ":hidden:\n", *pages, "```")


def generate(app: Sphinx) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    modules = [f"   {name}" for name in module_page(proxkit)]
    write("reference.rst", heading("Reference"), ".. toctree::", "   :maxdepth: 1", "", *modules)
    gallery()


def escape_docstring(*arguments: list[str]) -> None:
    lines = arguments[-1]
    lines[:] = map(escaped, lines)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", generate)
    # Before napoleon, whose own markup must be left alone.
    app.connect("autodoc-process-docstring", escape_docstring, priority=400)
