import collections
import csv
import io
import random
import runpy
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from openpyxl import Workbook
from openpyxl.styles import PatternFill

from fourier_ocp import InputError, load, solve
from fourier_ocp.files.atomic import Target
from fourier_ocp.files.output import write_rows
from fourier_ocp.files.points import read_points
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.particle import Particle

PLANE = Family(("x", "v"), (), (0, -3), (5, 3))
LINE = Family(("x", "v"), (), (0, 1), (5, 1))
MIXED = Family(("höhe", "v", "m"), ("k",), (0, -3, 2, 0), (5, 3, 2, 9))
VALUES = [[1.5, -2.0], [0.25, 3.0]]


def read(tmp_path, content, family=PLANE):
    path = tmp_path / "points.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_points(path, family).members.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "x,v\n1.5,-2\n0.25,3",
        "1.5,-2\n0.25,3\n",
        "1.5, -2\n0.25, 3\n",
        "1,5;-2\n0,25;3\n",
        "1,5 -2\n0,25 3\n",
        "V;X\n-2;1,5\n3;0,25\n;\n",
        "sep=|\nx|v\n1.5|-2\n0.25|3\n",
        '"x","v"\n"1,5","-2"\n"0,25","3"\n',
        "Starts for x, of 3 May 2024\n\nx\tv\n1.5\t-2\n\n0.25\t3\n",
        "My own starts\n1.5 -2\n0.25 3\n",
        "# x v\n1.5e+00 -2.0e+00\n2.5e-01 3.0e+00\n",
        "# v x\n-2,1.5\n3,0.25\n",
        "# v,x\n-2,1.5\n3,0.25\n",
        "# made by hand\n1.5 -2\n# the next is odd\n0.25 3\n",
        ",x,v\n0,1.5,-2\n1,0.25,3\n",
        "      x    v\n0  1.50 -2.0\n1  0.25  3.0\n",
        'name,x,v,note\nfirst,1.5,-2,\nsecond,0.25,3,"a, b"\n',
        "x,v,\n3/2,−2,\n1/4,+3,\n",
    ],
)
def test_ordinary_files_are_read(tmp_path, text):
    assert read(tmp_path, text) == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("x,v\n", "no rows"),
        ("x,w\n1,2\n", "row 1: there is no column named v"),
        ("a,b\n1,2\n", r"row 1: the header \['a', 'b'\] does not name"),
        ("x,v,X\n1,2,3\n", "columns 1 and 3 are both named x"),
        ("x,v\n1,2\n3,\n", r"row 3, column 2 \(v\): the value is missing"),
        ("x,v\n1,2\nnan,1\n", r"row 3, column 1 \(x\): 'nan' is not a finite number"),
        ("1,2\n3,oops\n", "row 2, column 2.*'oops'"),
        ("x,v\n1,2\n#N/A,1\n", "row 3, column 1.*#N/A"),
        ("#DIV/0! 2\n3 4\n", "row 1, column 1.*#DIV/0!"),
        ("1.O,2\n3,4\n", "row 1, column 1"),
        ("x,v\n1,5,2,5\n", "row 2: there are 4 values where 2 are expected"),
        ("x;v\n1,234;2\n", "row 2, column 1.*could group thousands"),
        ("x;v\n1,5;2\n1.234;2\n", "row 3, column 1.*both commas and points"),
        ("# speed place\n1 2\n", "row 1: the comment '# speed place' could be a header"),
        ("id,x,v\na,1,2\nb,2,1\nTotal,3,3\n", "row 4: 'Total' looks like a summary"),
        ("% speed,place\n1,2\n", "could be a header"),
        ("x,v\noops,none\n1,2\n", "row 2, column 1.*'oops'"),
        ('x,v,note\n1,2,"open\n3,4,b\n', "row 2: a quotation mark is never closed"),
        ("0,1,2\n1,2,3\n", "3 columns and no header"),
        (b"PK\x03\x04\x14\x00", "spreadsheet"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_ambiguous_files_are_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_fixed_column_may_be_left_out(tmp_path):
    for text in ("x\n1.5\n2\n", "x\n1,5\n2\n", "1.5\n2\n", "x,v\n1.5,1\n2,1\n", "1.5,1\n2,1\n"):
        assert read(tmp_path, text, LINE) == [[1.5, 1], [2, 1]]
    with pytest.raises(InputError, match="decimal mark or a separator"):
        read(tmp_path, "2,1\n3,1\n", LINE)
    with pytest.raises(InputError, match="no column named v"):
        read(tmp_path, "x,vv\n1,2\n", LINE)


def test_arrays_are_read(tmp_path):
    named = np.array([(-2, 1.5), (3, 0.25)], dtype=[("v", "f4"), ("x", ">f8")])
    for array in (np.array(VALUES), np.asfortranarray(VALUES, dtype="f4"), named):
        np.save(tmp_path / "a.npy", array)
        assert read_points(tmp_path / "a.npy", PLANE).members.tolist() == VALUES
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, (tmp_path / "a.npy").read_bytes().replace(b"), }", b"), ("))
    np.save(tmp_path / "a.npy", np.array([None]))
    with pytest.raises(InputError, match="not an array of numbers"):
        read_points(tmp_path / "a.npy", PLANE)


@pytest.mark.parametrize("seed", range(300))
def test_any_mix_of_habits_gives_the_same_members(tmp_path, seed):
    chance = random.Random(seed)
    members = [
        [chance.uniform(0, 5), chance.uniform(-3, 3), 2.0, chance.uniform(0, 9)] for _ in range(chance.randint(1, 80))
    ]
    delimiter, header = chance.choice([",", ", ", ";", "\t", " ", "   "]), chance.random() < 0.7
    columns = [0, 1, 3] if chance.random() < 0.5 else [0, 1, 2, 3]
    if header:
        chance.shuffle(columns)
    mark = "," if "," not in delimiter and chance.random() < 0.4 else "."
    rows = [[repr(member[column]).replace(".", mark) for column in columns] for member in members]
    if header:
        case = chance.choice([str, str.upper, str.title])
        rows.insert(0, [case(MIXED.names[column]) for column in columns])
        if delimiter.strip(" ") and chance.random() < 0.3:
            rows = [[str(index - 1) if index else "", *row] for index, row in enumerate(rows)]
    lines = [delimiter.join(row) + chance.choice(["", "", "", "\n"]) for row in rows]
    lines[:0] = chance.choice([[], ["Anfangswerte"], ["Run 7, the second try", ""], ["# a comment"]])
    if delimiter in ",;" and chance.random() < 0.3:
        lines.insert(0, f"sep={delimiter}")
    text = "\n".join(lines).replace("\n", chance.choice(["\n", "\r\n", "\r"]))
    encoding = chance.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
    assert read(tmp_path, text.encode(encoding), MIXED) == members


def test_names_cannot_become_formulas(tmp_path):
    write_rows(Target(tmp_path / "out.csv"), ["=cmd()", "@x", " +1", "a,b", "a\r=b"], [["-x", -1.5, None, "ok", 1]])
    with (tmp_path / "out.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["'=cmd()", "'@x", "' +1", "a,b", "a\r=b"], ["'-x", "-1.5", "", "ok", "1"]]


STARTS = [[1.5, 2.25], [2.0, 1.5]]


@pytest.mark.parametrize(
    "text",
    [
        "v [m/s],x (m)\n2.25,1.5\n1.5,2\n",
        "v [m/s]  x (m)\n2.25 1.5\n1.5 2\n",
        "v / m/s;x / m\n2,25;1,5\n1,5;2\n",
        "v,x\nm/s,m\n2.25,1.5\n1.5,2\n",
        "id\tv\tx\n\t[m/s]\t[-]\na\t2.25\t1.5\nb\t1.5\t2\n",
        "% v x\n2.25 1.5\n% a remark\n1.5 2\n",
        "```csv\nv,x\n-,-\n2.25,1.5\n1.5,2\n```\n",
        "# Source: survey\n1.5,2.25\n2,1.5\n",
        "v_0,x_0\n2.25,1.5\n1.5,2\n",
        "row,v_0,x_0,t,x,v\n1,2.25,1.5,1,7,8\n2,1.5,2,1,7,8\n",
        "# v0 x0\n2.25 1.5\n1.5 2\n",
        "v(0),x(0)\n2.25,1.5\n1.5,2\n",
        'v,x,note\n2.25,1.5,"first\n\n# x,v\n3,4"\n1.5,2,plain\n',
        'note,v,x\n"first\nx,v",2.25,1.5\n5" pipe,1.5,2\n',
        "id,v,x\n#1,2.25,1.5\n# 9,9,9,9\n#2,1.5,2\n",
        "v,x\n2.25,1.5\n#9,9\n1.5,2\n",
    ],
)
def test_columns_are_found_by_name_in_any_dress(tmp_path, text):
    assert read(tmp_path, text) == STARTS


def test_a_workbook_is_read_from_the_sheet_that_names_the_columns(tmp_path):
    book = Workbook()
    book.active.append(["Notes on the run"])
    sheet = book.create_sheet("starts")
    for row in ([None, "Starts"], [], [None, "id", "v [m/s]", "x"], [None, "a\nb", 2.25, 1.5], [None, 7, 1.5, 2]):
        sheet.append(row)
    book.save(tmp_path / "starts.xlsx")
    found = read_points(tmp_path / "starts.xlsx", PLANE)
    assert (found.members.tolist(), found.others) == (STARTS, [["a\nb"], ["7"]])
    sheet["D5"] = "oops"
    book.save(tmp_path / "starts.xlsx")
    with pytest.raises(InputError, match=r"\(x\): 'oops'"):
        read_points(tmp_path / "starts.xlsx", PLANE)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "starts.xlsx")
    with pytest.raises(InputError, match="several sheets"):
        read_points(tmp_path / "starts.xlsx", PLANE)


def test_other_columns_follow_the_answers_as_text(trained, command, tmp_path):
    (tmp_path / "in.csv").write_text('id,v,x,cost\n007,2.25,1.5,=1+1\n#2,1.5,2,"a,\nb.0,"\n')
    assert command("evaluate", f"run={trained('problem=lq2d')}", "points=in.csv", "out=out.csv", "times=2")[0] == 0
    with (tmp_path / "out.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header[-3:] == ["extrapolated", "id", "cost_"]
    assert [row[-2:] for row in rows] == [["007", "'=1+1"]] * 2 + [["#2", "a,\nb.0,"]] * 2
    assert read_points(tmp_path / "out.csv", PLANE).members[::2].tolist() == STARTS


def test_tables_in_python_are_read_by_name(trained):
    solution, frame = load(trained("problem=lq2d")), pd.DataFrame({"id": ["a", "b"], "v": [2.25, 1.5], "x": [1.5, 2]})
    expected = solution.control(1.0, STARTS)
    for table in (frame, frame.to_dict("list"), pd.DataFrame(STARTS)):
        np.testing.assert_array_equal(solution.control(1.0, table), expected)
    for one in (frame.iloc[0], {"v": 2.25, "x": 1.5}):
        np.testing.assert_allclose(solution.control(1.0, one), expected[0], atol=1e-14)
    np.testing.assert_allclose(solution.refine(frame).cost(frame[::-1]), solution.cost(STARTS[::-1]), rtol=1e-4)
    assert solution.cost({"v": torch.tensor(2.0, requires_grad=True), "x": [1.5, 2]}).requires_grad
    with pytest.raises(InputError, match="x0: there is no column named v"):
        solution.cost({"x": 1.5, "speed": 2.0})


def test_one_table_may_hold_states_and_parameters(trained):
    solution = load(trained("problem=van_der_pol"))
    assert solution.cost({"mu": 0.7, "v": 0.1, "x": 1.2}) == solution.cost([1.2, 0.1], [0.7])


def test_training_members_are_read_by_name():
    frame = pd.DataFrame({"v": np.ones(12), "x": np.linspace(0, 5, 12)})
    assert solve(Particle(), data={"points": frame}).metrics["members"] == 12


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x,v\na,1,2\nb,2,1\nMean,1.5,1.5\n", "row 4: 'Mean' looks like a summary"),
        ("x,v,note\n1,2,\n2.004,1,\n\n2,2,MAX:\n", "row 5: 'MAX:' looks like a summary"),
        ("id,x,v\na,1,2\nmin,1,2\n", "row 3: 'min' looks like a summary"),
        (",x,v\ncount,2,2\nmean,1.5,1.5\n", "row 2: 'count' looks like a summary"),
        ("x,v\n10²,1\n", "'10²' is not a finite number"),
        ("x,v\n1,1.5¹\n", "'1.5¹' is not a finite number"),
        ("x,v\n1①,1\n", "is not a finite number"),
        ("id,x,v\n# 2,1,oops\n", "row 2, column 3.*'oops'"),
    ],
)
def test_what_only_looks_like_a_member_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_cases_may_be_named_like_summaries_and_numbers_may_have_a_fraction(tmp_path):
    assert read(tmp_path, "case,x,v\nmin,0,-3\nmean,2,0\nmax,5,3\n") == [[0, -3], [2, 0], [5, 3]]
    assert read(tmp_path, "x,v\n1½,−２\n¼,-1 ¾\n") == [[1.5, -2], [0.25, -1.75]]


@pytest.mark.parametrize(
    ("text", "warning", "members"),
    [
        ("id,x,v\n# 2,1.5,-2\n# a remark\n% up,0.25,3\n", "2 row.* like a comment, such as '# 2'", VALUES),
        ("0,1\n1.5,-2\n0.25,3\n", "row 1: 0, 1 is read as a member, but this row may be a header", [[0, 1], *VALUES]),
    ],
)
def test_a_doubtful_row_is_read_with_a_warning(tmp_path, text, warning, members):
    with pytest.warns(UserWarning, match=warning):
        assert read(tmp_path, text) == members


def workbook(tmp_path, rows, change=lambda book: None, edit=lambda xml: xml):
    book = Workbook()
    for row in (["x", "v"], *rows):
        book.active.append(row)
    change(book)
    book.save(written := io.BytesIO())
    with zipfile.ZipFile(written) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name).decode().replace("<v />", "<v></v>")))
    return read_points(tmp_path / "a.xlsx", PLANE).members.tolist()


def test_a_formula_counts_only_with_its_stored_value(tmp_path):
    rows = [VALUES[0], ["=1/4", "=1+2"]]
    for stored in ("<v></v>", "<v>0</v>"):
        with pytest.raises(InputError, match=r"row 3, column 1 \(x\): its formula has no stored value"):
            workbook(tmp_path, rows, edit=lambda xml, stored=stored: xml.replace("<v></v>", stored))
    assert workbook(tmp_path, rows, edit=lambda xml: xml.replace("<v></v>", "<v>3</v>")) == [VALUES[0], [3, 3]]
    assert workbook(tmp_path, rows, edit=lambda xml: xml.replace("><f>", ' t="str"><f>')) == VALUES[:1]
    assert workbook(tmp_path, [[*row, "=A1"] for row in VALUES], lambda book: book.active.cell(1, 3, "note")) == VALUES


def test_a_hidden_sheet_and_a_far_coloured_cell_do_not_count(tmp_path):
    def dress(book):
        book.copy_worksheet(book.active).sheet_state = "hidden"
        book.active["Z200000"].fill = PatternFill("solid", fgColor="FFFF00")

    tracemalloc.start()
    try:
        assert workbook(tmp_path, VALUES, dress) == VALUES
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


class Frame:
    """Like that of Polars, which has no `keys`."""

    columns = ("v", "x")

    def __array__(self, dtype=None, copy=None):
        return np.array(STARTS)[:, ::-1]


def test_whatever_has_names_is_read_by_them(trained, tmp_path):
    solution, backwards = load(trained("problem=lq2d")), np.array(STARTS)[:, ::-1]
    with_units = pd.DataFrame(backwards, columns=pd.MultiIndex.from_tuples([("v", "m/s"), ("x", "m")]))
    start = collections.namedtuple("start", "v x")
    for table in (
        with_units,
        with_units.swaplevel(axis=1),
        [with_units.iloc[0], with_units.iloc[1]],
        Frame(),
        [start(*row) for row in backwards.tolist()],
        np.rec.fromrecords(backwards, names="v,x"),
    ):
        np.testing.assert_allclose(solution.cost(table), solution.cost(STARTS), rtol=1e-14)
    assert solution.cost(collections.namedtuple("pair", "a b")(*STARTS[0])) == pytest.approx(solution.cost(STARTS[0]))
    exported = runpy.run_path(solution.export(tmp_path / "a.py"))
    np.testing.assert_allclose(exported["cost"](with_units), solution.cost(STARTS))


def test_a_mask_is_never_dropped(trained, tmp_path):
    solution, masked = load(trained("problem=lq2d")), np.ma.masked_equal(STARTS, 2.25)
    exported = runpy.run_path(solution.export(tmp_path / "a.py"))
    for query in (solution.control, solution.module(), exported["control"]):
        for t, x0 in ((1.0, masked), (1.0, list(masked)), (1.0, {"x": 1.5, "v": masked[:, 1]}), (masked[0], STARTS)):
            with pytest.raises(ValueError, match="has a mask"):
                query(t, x0)
    with pytest.raises(InputError, match="has a mask"):
        solve(Particle(), data={"points": masked})
    np.testing.assert_allclose(solution.cost(np.ma.masked_equal(STARTS, -9999)), solution.cost(STARTS))
