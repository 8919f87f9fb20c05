"""Writing xlsx changes no other cell, and gives a file that opens."""

import datetime
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest

from tests.cli.tables import rows_of, workbook, write

SHEET, BOOK, TYPES = "xl/worksheets/sheet1.xml", "xl/workbook.xml", "[Content_Types].xml"
LINKS = "xl/_rels/workbook.xml.rels"
OFFICE = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
ROWS = [["a", "b", "c"], [1, 10, 100], [None, None, None, "x"], [3, 30, 300]]


def parts(name):
    with zipfile.ZipFile(name) as archive:
        return {each: archive.read(each).decode() for each in archive.namelist()}


def store(found):
    with zipfile.ZipFile("t.xlsx", "w") as archive:
        for name, text in found.items():
            archive.writestr(name, text)
    return found


def with_part(found, kind, text, content_type="application/xml"):
    link = f'<Relationship Id="{kind}" Type="{OFFICE}/{kind}" Target="{kind}.xml"/>'
    entry = f'<Override PartName="/xl/{kind}.xml" ContentType="{content_type}"/>'
    return found | {
        f"xl/{kind}.xml": text,
        LINKS: found[LINKS].replace("</Relationships>", f"{link}</Relationships>"),
        TYPES: found[TYPES].replace("</Types>", f"{entry}</Types>"),
    }


@pytest.fixture
def complete(command):
    return lambda out="o.xlsx": command("complete", "t.xlsx", "--alpha", 1, "--out", out)


@pytest.mark.parametrize(
    "respell",
    [
        lambda xml: xml,
        lambda xml: xml.replace('<c r="D3"', '<c r="B3" s="0"/><c r="D3"'),
        lambda xml: re.sub("<(/?)(?=[a-z])", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
        lambda xml: re.sub(r' r="(\d|[ABC][124])"', "", xml),
    ],
)
def test_only_the_gaps_change(complete, respell):
    before = parts(workbook(Data=ROWS, Other=[[777, "=Data!A3"]]))
    other = "xl/worksheets/sheet2.xml"
    before[other] = before[other].replace(">777<", ">0.30000000000000004<")
    before = store(before | {SHEET: respell(before[SHEET]), "xl/media/chart.xml": "<chart/>"})
    assert complete().status == 0
    after = parts("o.xlsx")
    assert {name for name in before | after if before[name] != after[name]} <= {SHEET, BOOK}
    gaps = r'<(x:)?c r="[ABC]3"( s="0"/>|.*?</(x:)?c>)'
    assert re.sub(gaps, "", after[SHEET]) == re.sub(gaps, "", before[SHEET])
    book = openpyxl.load_workbook("o.xlsx")
    assert [cell.value for cell in book["Data"][3]] == [2, 20, 200, "x"]
    assert book.calculation.fullCalcOnLoad


def test_a_filled_formula_leaves_no_trace_and_macros_go(complete):
    found = parts(workbook(Data=ROWS))
    gap = '<c r="A3" t="e"><f>NA()</f><v>#N/A</v></c>'
    found[SHEET] = found[SHEET].replace('<c r="D3"', f'{gap}<c r="D3"')
    found[BOOK] = re.sub("<calcPr.*?>", "", found[BOOK])
    plain_types = found[TYPES]
    found[TYPES] = plain_types.replace(openpyxl.xml.constants.XLSX, openpyxl.xml.constants.XLSM)
    store(with_part(with_part(found, "calcChain", "<calcChain/>"), "vbaProject", "macros"))
    assert "macros of t.xlsx were not copied" in complete().ok.err
    after = parts("o.xlsx")
    assert (set(after), after[TYPES], after[LINKS]) == (set(found), plain_types, found[LINKS])
    assert after[BOOK].endswith('<calcPr fullCalcOnLoad="1"/></workbook>')
    assert openpyxl.load_workbook("o.xlsx").active["A3"].value == 2
    found[SHEET] = found[SHEET].replace("<f>", '<f t="shared" si="0" ref="A3:A4">')
    store(found)
    complete().refuses("A3", "shares its formula")


def test_a_merged_gap_is_refused(complete):
    book = openpyxl.load_workbook(workbook(Data=ROWS))
    book.active.merge_cells("A2:A3")
    book.save("t.xlsx")
    complete().refuses("A3", "merged")


def test_escapes_in_shared_strings_are_undone_once(complete):
    found = parts(workbook(Data=[["a", "note"], [1, 777]]))
    found[SHEET] = found[SHEET].replace('t="n"><v>777<', 't="s"><v>0<')
    text = "<si><t>one_x000D_\ntwo _x005F_x0020_ _xD83D__xDE00_</t></si>"
    strings = f'<sst xmlns="{openpyxl.xml.constants.SHEET_MAIN_NS}">{text}</sst>'
    found[TYPES] = re.sub('<Override PartName="/xl/sharedStrings.*?>', "", found[TYPES])
    store(with_part(found, "sharedStrings", strings, openpyxl.xml.constants.SHARED_STRINGS))
    assert complete("o.csv").status == 0
    assert rows_of(Path("o.csv").read_bytes().decode())[1][1] == "one\r\ntwo _x0020_ 😀"


def test_predict_keeps_the_kind_of_each_cell(command):
    others = [datetime.datetime(2024, 1, 2, 3, 4), True, "#DIV/0!", "007"]
    workbook(Data=[["Größe", "age", "town", *"abcd"], [50, 3, "Köln", *others]])
    model = Path(__file__).with_name("model_version_1.json")
    assert command("predict", model, "t.xlsx", "--out", "o.xlsx").status == 0
    before, after = (openpyxl.load_workbook(name).active[2][:7] for name in ("t.xlsx", "o.xlsx"))
    assert [(c.value, c.data_type) for c in after] == [(c.value, c.data_type) for c in before]


def test_a_new_workbook_keeps_every_digit_and_character(command):
    text = (
        'x,code,share,note\n0.30000000000000004,12345678901234567,-24%,"a\r\nb"\n'
        "1e+22,-12345678901234567,5%, _x000D_ \uffff\n"
    )
    assert command("complete", write(text), "--out", "o.xlsx").status == 0
    assert openpyxl.load_workbook("o.xlsx").active["A2"].value == 0.1 + 0.2
    assert command("complete", "o.xlsx").ok.out == text
