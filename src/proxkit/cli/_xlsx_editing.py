"""Putting numbers into a copy of a workbook, whose other bytes stay as they are.

Loading and saving with a spreadsheet library would round numbers, drop drawings and forget what
formulas gave. So the cells are spliced into the sheet's XML, at places that expat reports.
"""

import io
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries
from openpyxl.xml.constants import ARC_CONTENT_TYPES, XLSM, XLSX, XLTM, XLTX

from proxkit.cli._grid import Sheet
from proxkit.cli._messages import Refusal, note

_START_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*>""")
# What may follow calcPr in a workbook, whose elements have a fixed order.
_AFTER_CALCULATION = (
    "oleSize",
    "customWorkbookViews",
    "pivotCaches",
    "smartTagPr",
    "smartTagTypes",
    "webPublishing",
    "fileRecoveryPr",
    "webPublishObjects",
    "extLst",
)

_Splice = tuple[int, int, str]
"""The start and end of some bytes, and what takes their place."""


@dataclass(frozen=True)
class _Element:
    """An XML element. Its closing tag, which an empty one lacks, runs from `closing` to `end`."""

    prefix: str
    name: str
    attributes: dict[str, str]
    start: int
    closing: int
    end: int


def edited_workbook(sheet: Sheet, path: Path, changes: Mapping[tuple[int, int], float]) -> bytes:
    """Return the workbook with numbers in the cells at (row, column), counted from zero."""
    with zipfile.ZipFile(io.BytesIO(sheet.workbook)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    (book,) = _related(parts, "", "officeDocument").values()
    if changes:
        _fill_sheet(parts, book, sheet.title, changes, path)
        parts[book] = _recalculated_on_opening(parts[book])
    # Excel does not open a file named .xlsx that says it is a template or holds macros.
    for content_type in (XLSM, XLTM, XLTX):
        types = parts[ARC_CONTENT_TYPES]
        parts[ARC_CONTENT_TYPES] = types.replace(content_type.encode(), XLSX.encode())
    if _remove_related(parts, book, "vbaProject"):
        note(f"the macros of {path} were not copied, since an .xlsx file cannot hold any")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in parts.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def _fill_sheet(
    parts: dict[str, bytes],
    book: str,
    title: str,
    changes: Mapping[tuple[int, int], float],
    path: Path,
) -> None:
    listing = _elements(parts[book], "sheet")
    attributes = next(each.attributes for each in listing if each.attributes["name"] == title)
    key = next(value for name, value in attributes.items() if name.endswith(":id"))
    part = _related(parts, book, "worksheet")[key]
    by_row: dict[int, dict[int, float]] = defaultdict(dict)
    for (row, column), value in changes.items():
        by_row[row + 1][column + 1] = value
    splices: list[_Splice] = []
    cells: dict[int, _Element] = {}
    styles: dict[int, str] = {}
    row = column = 0
    for element in _elements(parts[part], "c", "row", "f", "mergeCell"):
        address = element.attributes.get("r")
        if element.name == "c":
            column = coordinate_to_tuple(address)[1] if address else column + 1
            cells[column] = element
            styles[column] = element.attributes.get("s", "0")
        elif element.name == "row":
            row = int(float(address)) if address else row + 1
            splices += _row_splices(element, row, cells, by_row.get(row, {}), styles)
            cells, column = {}, 0
        elif "ref" in element.attributes:
            _check_range(element, by_row, path)
    if any(re.search(rb"<(\w+:)?f\b", parts[part][start:end]) for start, end, _ in splices):
        # Excel calls a file damaged if this list names a cell without a formula, and rebuilds it.
        _remove_related(parts, book, "calcChain")
    parts[part] = _spliced(parts[part], splices)


def _row_splices(
    row: _Element,
    number: int,
    cells: Mapping[int, _Element],
    values: Mapping[int, float],
    styles: Mapping[int, str],
) -> Iterator[_Splice]:
    """Replace or insert a row's cells. A new one takes the format of the last in its column."""
    c, v = f"{row.prefix}c", f"{row.prefix}v"
    for column, value in sorted(values.items()):
        address, style = f"{get_column_letter(column)}{number}", styles.get(column, "0")
        text = f'<{c} r="{address}" s="{style}"><{v}>{value!r}</{v}></{c}>'
        if column in cells:
            yield cells[column].start, cells[column].end, text
        else:
            place = next((cell.start for at, cell in cells.items() if at > column), row.closing)
            yield place, place, text


def _check_range(element: _Element, by_row: Mapping[int, Mapping[int, float]], path: Path) -> None:
    """Refuse to fill a cell that a merged range hides, or whose formula other cells depend on."""
    left, top, right, bottom = range_boundaries(element.attributes["ref"])
    if (left, top) == (right, bottom):
        return
    if element.attributes.get("t") == "shared":  # The first cell holds the text for all.
        right, bottom = left, top
    is_merged = element.name == "mergeCell"
    for row in range(top or 1, (bottom or max(by_row)) + 1):
        for column in by_row.get(row, ()):
            if left <= column <= right and not (is_merged and (row, column) == (top, left)):
                cause = "is merged; unmerge it"
                if not is_merged:
                    cause = "shares its formula with other cells; clear it"
                address = f"{get_column_letter(column)}{row}"
                raise Refusal(f"cell {address} of {path} {cause} first, or write a .csv")


def _recalculated_on_opening(xml: bytes) -> bytes:
    """Ask for a full calculation, since saved values of formulas may rest on the former gaps."""
    *children, book = _elements(xml, "workbook", "calcPr", *_AFTER_CALCULATION)
    if settings := next((each for each in children if each.name == "calcPr"), None):
        start, end, attributes = settings.start, settings.end, settings.attributes
    else:
        start = end = min((each.start for each in children), default=book.closing)
        attributes = {}
    pairs = (f'{name}="{value}"' for name, value in (attributes | {"fullCalcOnLoad": "1"}).items())
    return _spliced(xml, [(start, end, f"<{book.prefix}calcPr {' '.join(pairs)}/>")])


def _relationships_part(part: str) -> str:
    folder, name = posixpath.split(part)
    return posixpath.join(folder, "_rels", f"{name}.rels")


def _related(parts: Mapping[str, bytes], part: str, kind: str) -> dict[str, str]:
    """Return the parts of one kind that a part refers to, by the keys of the references."""
    found = {}
    for link in _elements(parts[_relationships_part(part)], "Relationship"):
        if link.attributes["Type"].endswith(f"/{kind}"):
            target = posixpath.join(posixpath.dirname(part), link.attributes["Target"])
            found[link.attributes["Id"]] = posixpath.normpath(target).lstrip("/")
    return found


def _remove_related(parts: dict[str, bytes], book: str, kind: str) -> bool:
    """Remove the workbook's parts of one kind, and what names them. Return whether it had any."""
    related = _related(parts, book, kind)
    for key, part in related.items():
        parts.pop(part, None)
        parts.pop(_relationships_part(part), None)
        for listing, name, attribute, value in (
            (_relationships_part(book), "Relationship", "Id", key),
            (ARC_CONTENT_TYPES, "Override", "PartName", f"/{part}"),
        ):
            entries = _elements(parts[listing], name)
            cuts = [
                (one.start, one.end, "") for one in entries if one.attributes[attribute] == value
            ]
            parts[listing] = _spliced(parts[listing], cuts)
    return bool(related)


def _elements(xml: bytes, *names: str) -> Iterator[_Element]:
    """Yield the elements of these names, whatever their prefix, in the order in which they end."""
    parser = expat.ParserCreate()
    opened: list[tuple[int, dict[str, str]]] = []
    ended: list[_Element] = []

    def on_end(tag: str) -> None:
        start, attributes = opened.pop()
        if (name := tag.rpartition(":")[2]) in names:
            closing = end = parser.CurrentByteIndex
            start_tag = _START_TAG.match(xml, start)
            if start_tag and not start_tag[0].endswith(b"/>"):
                end = xml.index(b">", closing) + 1
            ended.append(_Element(tag.removesuffix(name), name, attributes, start, closing, end))

    parser.StartElementHandler = lambda _, found: opened.append((parser.CurrentByteIndex, found))
    parser.EndElementHandler = on_end
    for offset in range(0, len(xml) + 1, io.DEFAULT_BUFFER_SIZE):
        following = offset + io.DEFAULT_BUFFER_SIZE
        parser.Parse(xml[offset:following], following > len(xml))
        yield from ended
        ended.clear()


def _spliced(xml: bytes, splices: Iterable[_Splice]) -> bytes:
    """Apply splices that are in order and do not overlap."""
    if b"\0" in xml[:4]:
        raise Refusal("the workbook's XML is in UTF-16; save it again in a spreadsheet program")
    pieces, done = [], 0
    for start, end, text in splices:
        pieces += [xml[done:start], text.encode()]
        done = end
    return b"".join([*pieces, xml[done:]])
