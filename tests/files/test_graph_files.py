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


TRIANGLE = [("ann", "bo"), ("ann", "cy"), ("bo", "cy")]


@pytest.mark.parametrize(
    "header",
    [
        "target,source",
        "site1,site2",
        "Site A;Site B;Weight",
        "FromNodeId\tToNodeId",
        "% sym\n% 3 3",
    ],
)
def test_a_usual_header_or_a_comment_is_no_edge(tmp_path, header):
    assert edges(tmp_path, f"{header}\nann,bo\nbo,cy % slow\ncy,ann\n") == TRIANGLE


@pytest.mark.parametrize("header", ["von,nach", "u v w", "Hospital,Partner hospital,km"])
def test_any_other_header_is_named(tmp_path, header):
    notes = []
    assert edges(tmp_path, f"{header}\nann,bo\nbo,cy\ncy,ann\n", notes.append) == TRIANGLE
    assert "line 1" in notes[0] and "header" in notes[0]


@pytest.mark.parametrize("stem", ["site", "node", "peer_"])
def test_an_edge_that_looks_like_a_header_is_kept(tmp_path, stem):
    assert len(edges(tmp_path, f"{stem}1,{stem}2\n{stem}2,{stem}3\n{stem}3,{stem}1")) == 3


def test_the_size_of_a_matrix_market_file_is_no_edge(tmp_path):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n"
    assert edges(tmp_path, text) == [("2", "1"), ("2", "3")]
