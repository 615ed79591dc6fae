import json

import pytest

from fl_geomedian.files.table import read_table
from tests.support.command import invoke

VALUES = [[1.5, -2], [1234.25, 0.125], [3, 4.5]]
CLEAN = "1.5,-2\n1234.25,0.125\n3,4.5\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        "Updates, round 3\n\nx,y\n" + CLEAN + ",\n",
        "sep=;\nx;y\n1,5;-2\n1.234,25;0,125\n3;4,5",
        "Résultats;;\nnom;x;y\nZoé;1,5;-2\n;;\nb;1234,25;0,125\nc;3;4,5\n",
        'a,"1,5",-2\nb,"1234,25","0,125"\nc,3,"4,5"\n',
        '1.5,-2,a,\n"1,234.25",0.125,b,\n3,4.5,c,\n',
        ",0,1\n0,1.5,-2\n1,1234.25,0.125\n2,3,4.5\n",
        "client,x,y\n17,1.5,-2\n4,1234.25,0.125\n9,3,4.5\n",
        "client,0,1\na,1.5,-2\nb,1234.25,0.125\nc,3,4.5\n",
    ],
)
def test_csv_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert read_table(tmp_path / "t.csv", note=print).points.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,234;2\n5,678;3\n", "line 1: is '1,234' a fraction or thousands"),
        ("x;y\n1,5;2,5\n3.5;4,5\n", "line 3: '3.5'"),
        ("1,2\n3,\n5,6\n", "line 2: column 2 is empty"),
        ("1,2\n3,4,9\n5,6\n", "column 3 is empty"),
        ("1,2O\n3,4\n5,6\n", "line 1: '2O'"),
        ("1,2%\n3,4%\n", "line 1: '2%'"),
        ("0,1,2\n1.5,2,3\n4.5,5,6\n", "line 1: is this a header"),
        ("a,1\nb,2\nTotal,3\n", "line 3: 'Total' looks like a summary"),
        ("a,b\n1,2\nx,3\ny,4\n", "line 3: 'x'"),
        ("1,2,NA\n3,4,NA\n", "line 1: 'NA'"),
        ("x,y\n", "no row of numbers"),
    ],
)
def test_an_unclear_csv_names_the_line(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    result = invoke("median", tmp_path / "t.csv")
    assert result.exit_code == 2
    assert words in result.stderr


def test_names_stay_text_on_screen_and_in_the_output(tmp_path):
    (tmp_path / "t.csv").write_text("name,=x(),y\n[red]a\x1b,1,1\nb,2,2\nc,9,9\nd,nan,0\n")
    result = invoke("median", tmp_path / "t.csv", "--output", tmp_path / "out.csv")
    assert r"[red]a\x1b" in result.stdout and "left out" in result.stdout
    assert (tmp_path / "out.csv").read_text() == "'=x(),y\n2.0,2.0\n"
    assert "got an apostrophe" in result.stderr


@pytest.mark.parametrize(
    ("name", "encoding", "options", "noted"),
    [
        ("Zoë", "cp1252", [], True),
        ("Zoë", "utf-8", [], False),
        ("Зоя", "cp1251", ["--encoding", "cp1251"], False),
        ("Зоя", "utf-8-sig", ["--encoding", "cp1251"], False),
    ],
)
def test_a_name_keeps_its_letters_and_a_guess_is_told(tmp_path, name, encoding, options, noted):
    (tmp_path / "t.csv").write_bytes(f"{name},1\nb,2\nc,3\n".encode(encoding))
    result = invoke("median", tmp_path / "t.csv", "--json", *options)
    assert json.loads(result.stdout)["clients"][0]["name"] == name
    assert (name in result.stderr and "--encoding" in result.stderr) == noted
