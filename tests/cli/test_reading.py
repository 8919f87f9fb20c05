"""Tables as people save them, from the bytes to the values of the columns."""

import csv
import datetime
import io
import re
import unicodedata
import zipfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_equal

from proxkit.cli import _options
from proxkit.cli._advice import flaw_troubles, refuse
from proxkit.cli._cells import as_texts
from proxkit.cli._columns import detected_column, point_out_readings
from proxkit.cli._delimited_reading import read_delimited
from proxkit.cli._messages import Refusal, collected_notes
from proxkit.cli._numbers import values_under
from proxkit.cli._options import Reading
from proxkit.cli._table import Table
from tests.cli.tables import workbook, write

CLEAN = "size,town,price\n1.5,Köln,10\n-2.25,Ulm,1200\n3,Köln,7.5\n"
VALUES = {"size": [1.5, -2.25, 3], "town": ["Köln", "Ulm", "Köln"], "price": [10, 1200, 7.5]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(name, wanted=(), **flags):
    """Return the values by column, and the notes."""
    with collected_notes() as notes:
        table = Table(Path(name), Reading(**flags), wanted)
        columns = [detected_column(table, index) for index in table.names]
        refuse(flaw_troubles(table, columns, table.names))
        point_out_readings(table, columns)
    values = {
        each.name: [each.levels[k] for k in each.values] if each.levels else each.values.tolist()
        for each in columns
    }
    return values, " ".join(notes)


@pytest.mark.parametrize("wanted", [(), ("PRICE",)])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n", 2),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\u00a0,"),
        CLEAN.replace("-", "−").replace("10", "１０"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("1200", "1.2E+03"),
        CLEAN.replace("1200", "1'200"),
        re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN).replace(",", ", "),
        unicodedata.normalize("NFD", CLEAN),
        "\n\n" + CLEAN,
        "price\n" + CLEAN,
        "Prices,,\n,,\n" + CLEAN,
        "Exported by,Ann\nDate,2024\n" + CLEAN,
        "Prices, all towns, 2024\n\n" + CLEAN,
        "House,,Sale\n" + CLEAN,
        GERMAN,
        GERMAN.replace("1200", "1.200"),
        GERMAN.replace("1200", "1\u00a0200,0"),
        GERMAN.replace(";", "\t"),
        "sep=;\n" + GERMAN,
        "Preise, netto\n" + GERMAN,
        re.sub(r"-?\d+\.\d+", lambda found: f'"{found[0].replace(".", ",")}"', CLEAN),
    ],
)
def test_spellings_of_one_table(text, wanted):
    assert read(write(text), wanted)[0] == VALUES


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32", "utf-8-sig"])
def test_unicode_needs_no_flag_and_no_note(encoding):
    assert read(write(CLEAN, encoding=encoding)) == (VALUES, "")


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Größe", "São Paulo", "Besançon", "5 €", "m²", "Coração", "à la"]),
        ("cp1250", ["Wielkość", "Łódź", "Gdańsk", "Białystok", "Częstochowa"]),
        ("cp1250", ["Město", "Plzeň", "Třebíč", "Vyškov", "Děčín"]),
        ("cp1254", ["Şehir", "İzmir", "Muğla", "Diyarbakır", "Çorum"]),
        ("cp1251", ["Город", "Москва", "Нижний Новгород", "Казань", "Самара"]),
        ("cp1253", ["Πόλη", "Αθήνα", "Θεσσαλονίκη", "Πάτρα", "Ηράκλειο"]),
        ("cp932", ["都市の名前", "東京", "さいたま", "大阪", "つくば", "サッポロ"]),
    ],
)
def test_a_code_page_is_detected_and_reported(encoding, words):
    text = f"{words[0]},y\n" + "".join(f"{word},1\n" for word in words[1:])
    values, notes = read(write(text, encoding=encoding))
    assert values[words[0]] == words[1:]
    assert "--encoding" in notes
    assert read("t.csv", encoding=encoding) == (values, "")


def test_a_wanted_name_settles_the_code_page():
    assert list(read(write("čas,y\n1,2\n", encoding="cp1250"), ["Čas"])[0]) == ["čas", "y"]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "is empty"),
        (b" \n,,\n", "is empty"),
        (b"a,b\n", "no rows of data"),
        (b"a,b\n1,2\n3,4,5\n6,7\n", "row 3 .* has 3 cells, but row 1 has 2"),
        (b'a,b\n1,"x\n3,4\n', "row 2 .* never closed"),
        (b"a,b,a \n1,2,3\n", "columns 1 and 3 .* both named 'a'"),
        (b"1.5,2\n3,4\n", "row 1 .* holds numbers .* --header-row"),
        (b"a,b\n1,2\n3,4\0\n", "line 3 .* NUL"),
        (b"a,b\nK\xc3\xb6ln,1\nK\xf6ln,2\n", "line 3 .* not valid UTF-8.* --encoding"),
        (b"\xd0\xcf\x11\xe0rest", "old .xls"),
        (b"PK\x03\x04rest", "damaged or is not an xlsx"),
        (b"a,b\n1,2\n\ntwo,3\n4,5\n", "row 4, column 'a' .* 'two', which is not a number.* --text"),
        (b"a,b\n1,2\nfew,3\nfew,3\nfew,3\n4,5\n", "row 3, column 'a' .* 'few'"),
        (b"a,b\nkg,m\n1,2\n3,4\n", "row 2, column 'a' .* row of units"),
        (b"a,b\n1,2\n1_000,3\n", "'1_000', which is not a number"),
        ("a,b\n1,2\n10²,3\n".encode(), "'10²', which is not a number"),
        (b"a,b\n1,2\n-inf,3\n", "row 3, column 'a' .* not finite"),
        (b"a,b\n1,2\n1e999,3\n", "not finite"),
        (b"a,b\n1.5 kg,2\n2 kg,3\n1.5 kg,4\n", "'1.5 kg'.* without a unit"),
        ("a,b\n$15,2\n€20,3\n$15,4\n".encode(), r"row 3, .*'€20', but other cells .* in \$"),
        (b"a,b\n15%,2\n20,3\n15%,4\n", "row 3, .*'20', but other cells .* in %"),
        (b"a;b\n1,5;2\n2.5;3\n", "row 3, column 'a' .* decimal mark differs"),
    ],
)
def test_faults_are_named(data, words):
    Path("t.csv").write_bytes(data)
    with pytest.raises(Refusal, match=words):
        read("t.csv")


@pytest.mark.parametrize(
    ("text", "by_point", "by_comma"),
    [
        ("a;b\n1.234;2\n5.678;3\n", 1.234, 1234),
        ("a;b\n1,234;2\n5;3\n", 1234, 1.234),
        ('a,b\n"1,234",2\n5,3\n', 1234, 1.234),
        ("a\tb\n1.234\t2\n987\t3\n", 1.234, 1234),
    ],
)
def test_an_ambiguous_mark_is_settled_by_the_flag(text, by_point, by_comma):
    with pytest.raises(Refusal, match=r"row 2, column 'a' .* 1\.234 or 1234.* --decimal"):
        read(write(text))
    assert read("t.csv", decimal=".")[0]["a"][0] == by_point
    assert read("t.csv", decimal=",")[0]["a"][0] == by_comma


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_numbers_are_read_to_the_last_digit(values):
    for texts in ([repr(x) for x in values], [f"{x:,}" for x in values]):
        assert values_under(as_texts(texts), ".").tolist() == values
        swapped = [text.translate(str.maketrans(".,", ",.")) for text in texts]
        assert values_under(as_texts(swapped), ",").tolist() == values


@pytest.mark.parametrize("other", ["1,2", "1.5", "x"])
def test_no_column_decides_how_another_is_read(other):
    assert read(write(f'a,b\n"850","{other}"\n"1,050","{other}"\n'))[0]["a"] == [850, 1050]
    assert read(write(f'a,b\n1.234,"{other}"\n5,"{other}"\n'))[0]["a"] == [1.234, 5]
    with pytest.raises(Refusal, match="--decimal"):
        read(write(f"a;b\n1.234;{other}\n5.678;{other}\n"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a;b\n1,234;2\n5,678;3\n", "'1,234' in 'a' as 1.234"),
        ("a\tb\n1.234\t2\n5.678\t3\n", "'1.234' in 'a' as 1.234"),
        ("a;b\n850;2\n1.050;3\n", "'1.050' in 'a' as 1050"),
        ('a,b\n1.234,"2,5"\n5.678,3\n', "'1.234' in 'a' as 1.234"),
    ],
)
def test_a_customary_mark_is_pointed_out(text, words):
    assert words in read(write(text))[1]


@pytest.mark.parametrize(
    ("cells", "values", "words"),
    [
        ("10%;-2.5 %;+130%;0", [0.1, -0.025, 1.3, 0], "25% is 0.25"),
        ("$1,050;-$3;$-4;($5);$ (6); $ -  ;7", [1050, -3, -4, -5, -6, 0, 7], "without the $"),
        ("1.234,50 €;−3 €;4€", [1234.5, -3, 4], "without the €"),
        ("R$ 1,50;-R$ 2,25", [1.5, -2.25], "without the R$"),
        ("₹1,23,456;₹12", [123456, 12], "without the ₹"),
        ("1.5;(2.25);3", [1.5, -2.25, 3], ""),
    ],
)
def test_amounts_are_numbers(cells, values, words):
    found, notes = read(write("a|b\n" + "".join(f"{cell}|x\n" for cell in cells.split(";"))))
    assert found["a"] == pytest.approx(values)
    assert words in notes


@given(st.text('ab ,"\n\ré', max_size=12), st.sampled_from(["", "\n", "\r\n\r\n"]))
def test_a_long_file_is_split_as_the_csv_module_splits_it(rest, end):
    text = "Title\n" + "1,2\n" * 205 + rest + end
    skip = ', "' in text
    *rows, last = csv.reader([*io.StringIO(text, newline=""), "\n"], skipinitialspace=skip)
    if last:
        with pytest.raises(Refusal, match="never closed"):
            read_delimited(text, "utf-8", Path("t"), ",")
        return
    grid = read_delimited(text, "utf-8", Path("t"), ",")
    found = zip(*(column.to_pylist() for column in grid.columns), grid.lengths, strict=True)
    assert [list(row[: row[-1]]) for row in found] == rows


def test_missing_words_and_further_ones():
    write("a,b\n1,x\nNA,x\n n/a ,x\n,x\nNaN,x\n#N/A,x\n?,x\n-999,x\n")
    assert_equal(read("t.csv", na=("?", "-999"))[0]["a"], [1] + [nan] * 7)


def test_invisible_characters_make_no_new_category():
    assert read(write("a,b\nLe Mans,1\nLe\u00a0Mans\u200b,2\n"))[0]["a"] == ["Le Mans"] * 2


def test_labels_dates_and_lists_are_text():
    values, _ = read(write("a,b,c\n1st,2024-01-02,x;y\n2nd,2024-01-03,x;z\n3rd,2024-01-04,y;z\n"))
    assert [column[0] for column in values.values()] == ["1st", "2024-01-02", "x;y"]


def test_short_rows_are_pointed_out():
    values, notes = read(write("name,a,b\nx,1,2\ny,3\nz,4,2\n"))
    assert_equal(values["b"], [2, nan, 2])
    assert "too few cells in row 3" in notes


@pytest.mark.parametrize(
    "text",
    [
        "{0}{1}Total,16,100\n",
        "{0}{1}\nGesamt:,16,\n",
        "{0}{1},16,100\n",
        "{0}{1}Total,16,100\nAverage,4,25\n",
        "Total,16,100\n{0}{1}",
        "{0}North total,4,30\n{1}Subtotal,12,70\nGrand Total,16,100\n",
        "{0}{1}\nPrinted by Ann\n",
        "{0}{1}Source: a survey, of 2024\n",
        "{0}name,a,b\n{1}",
    ],
)
def test_totals_remarks_and_repeated_headers_are_no_data(text):
    values, notes = read(write("name,a,b\n" + text.format("p,1,10\nq,3,20\n", "r,5,30\ns,7,40\n")))
    assert values == {"name": list("pqrs"), "a": [1, 3, 5, 7], "b": [10, 20, 30, 40]}
    assert "did not use row" in notes


def test_a_firm_may_be_called_total():
    values, notes = read(write("firm,a,b\nShell,9,30\nBP,8,25\nEni,2,10\nTotal,3,12\n"))
    assert values["a"] == [9, 8, 2, 3]
    assert "row 5 of t.csv, 'Total', was read as data" in notes
    assert read(write("n,a\nx,1\ny,2\nTotal,3\n"), keep_totals=True)[0]["a"] == [1, 2, 3]


@pytest.mark.parametrize(
    "text",
    [
        "36,clerk,north,NA,yes\n47,cook,south,95,no\n",
        "Ann,2024-01-02,tall\nBo,2024-01-03,short\n",
        "red,big\nblue,small\nred,small\n",
        "Ann,Ulm,12,31\nBo,Kiel,14,35\n",
    ],
)
def test_a_file_without_a_header_is_noticed(text):
    with pytest.raises(Refusal, match="pass --header-row 0"):
        read(write(text))
    assert "--header-row 0" in read("t.csv", [text.split(",")[0]])[1]
    assert len(read("t.csv", header_row=0)[0]["column 1"]) == text.count("\n")


@pytest.mark.parametrize(
    "names", ["land,2020,note", "land,1,2", "land,20,30", "land,Jan 2024,Feb 2024"]
)
def test_a_header_may_hold_years_and_positions(names):
    assert list(read(write(f"{names}\nx,7,8\ny,5,6\n"))[0]) == names.split(",")


def test_header_flags():
    write("900.5,901.5\n1,2\n")
    assert read("t.csv", header_row=1)[0] == {"900.5": [1], "901.5": [2]}
    assert read("t.csv", header_row=0)[0] == {"column 1": [900.5, 1], "column 2": [901.5, 2]}
    with pytest.raises(Refusal, match="--header-row is 9"):
        read("t.csv", header_row=9)
    assert list(read(write("land,2020,2021\nx,1,2\n"))[0]) == ["land", "2020", "2021"]
    assert read(write("a b\n1 2\n"), separator=" ")[0] == {"a": [1], "b": [2]}


def test_gaps_in_the_data_do_not_move_the_header():
    values, notes = read(write("a,b,c\n1,,\n,2,\n1,2,3\n,,3\n"))
    assert (list(values), len(values["a"]), notes) == (["a", "b", "c"], 4, "")


def test_a_title_above_a_table_of_mostly_gaps():
    rows = "".join(f"r{k},{k}.5,\nr{k},,{k}.5\n" for k in range(10))
    assert list(read(write("Title,,\nid,a,b\n" + rows))[0]) == ["id", "a", "b"]


def test_a_workbooks_own_values():
    rows = [["a", "b", "c", "d"], [1.234, "2,5", True, datetime.date(2024, 1, 2)]]
    rows.append(["#N/A", 1.234, False, datetime.date(2024, 1, 3)])
    expected = {"a": [1.234, nan], "b": [2.5, 1.234], "c": ["TRUE", "FALSE"]}
    assert_equal(read(workbook(Data=rows))[0], expected | {"d": ["2024-01-02", "2024-01-03"]})
    with pytest.raises(Refusal, match=r"row 3, column 'a' .* '#DIV/0!'"):
        read(workbook(Data=[["a", "b"], [1, 2], ["#DIV/0!", 3]]))


def test_formulas_give_their_saved_value_and_never_a_gap():
    workbook(Data=[["a", "b"], [1, 2], [3, "=A3*2"]])
    with pytest.raises(Refusal, match=r"row 3, column 'b' .* '=A3\*2'"):
        read("t.xlsx")
    with zipfile.ZipFile("t.xlsx") as source, zipfile.ZipFile("saved.xlsx", "w") as copy:
        for name in source.namelist():
            copy.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>6</v>", source.read(name)))
    assert read("saved.xlsx") == ({"a": [1, 3], "b": [2, 6]}, "")


def test_sheets():
    workbook(Old=[["a", "b"], [1, 2]], New=[["a", "c"], [3, 4]])
    with pytest.raises(Refusal, match=r"'Old', 'New'.* --sheet"):
        read("t.xlsx")
    with pytest.raises(Refusal, match="did you mean 'New'"):
        read("t.xlsx", sheet="Neww")
    assert read("t.xlsx", sheet="new") == ({"a": [3], "c": [4]}, "")
    values, notes = read("t.xlsx", ["c"])
    assert values == {"a": [3], "c": [4]}
    assert "read the sheet 'New'" in notes


def test_a_file_beyond_the_limit_is_refused_unread(command, monkeypatch):
    with open("big.csv", "wb") as file:
        file.truncate(_options.MOST_BYTES + 1)
    monkeypatch.delattr(Path, "open")
    outcome = command("fit", "big.csv", "--target", "y")
    monkeypatch.undo()
    outcome.refuses("500 MB", "docs/dask.md")


def test_too_many_cells_are_refused(command):
    write("," * 10_000 + "\n" + "1\n" * 6_000)
    workbook(Data=[["a", "b"], *[[]] * 5_000, {"XFD": 1}])
    for name in ("t.csv", "t.xlsx"):
        command("complete", name).refuses("50 million cells", "docs/dask.md")
