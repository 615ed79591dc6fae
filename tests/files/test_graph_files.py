import pytest

from fl_geomedian.files.graph_files import read_graph


def edges(tmp_path, text, note=pytest.fail):
    (tmp_path / "g.txt").write_text(text)
    return list(read_graph(tmp_path / "g.txt", note).edges)


@pytest.mark.parametrize(
    "line",
    [
        "Zoë b.o",
        "Zoë,\tb.o",
        "Zoë\tb.o\t1,5",
        "Zoë b.o\t1.5",
        "Zoë;b.o;1,5;;",
        '"Zoë","b.o","1,5",""',
        "'Zoë' -- 'b.o'  # ours",
        "Zoë | b.o | 2",
        "Zoë b.o {'weight': 2}",
    ],
)
def test_an_edge_as_people_type_it(tmp_path, line):
    assert edges(tmp_path, line) == [("Zoë", "b.o")]


@pytest.mark.parametrize(
    "line",
    [
        "a\tb,c",
        "0\t1,5",
        "a,b\tc",
        "a;b,1",
        "ann lee,3",
        "ann lee\t3",
        '"ann lee"',
        "0,1,2,3",
        "a -> b",
        ",bo,1.5",
        "Total,,4",
    ],
)
def test_an_unclear_line_invents_no_peer(tmp_path, line):
    with pytest.raises(ValueError, match="line 2"):
        edges(tmp_path, f"x y\n{line}\n")


@pytest.mark.parametrize("name", ["b#2", "O'Neil", "b{1}"])
def test_no_name_is_cut_short(tmp_path, name):
    assert edges(tmp_path, f"a {name}") == [("a", name)]


def test_padded_numbers_are_told_and_never_merged(tmp_path):
    said = []
    assert edges(tmp_path, "007 1", said.append) == [("7", "1")]
    assert "007 is peer-7" in said[0]
    with pytest.raises(ValueError, match="are 007 and 7 one peer"):
        edges(tmp_path, "007 1\n1 7")
