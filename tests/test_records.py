"""Tables of records and lists of names, as people save them."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from flat_trl.data import load_forget_dataset
from flat_trl.discovery.names import read_names
from flat_trl.errors import InputError
from flat_trl.unlearning.options import parse

TABLE = [["Name", "E-mail", "Staff_number"], ["Zoë Roe", "zr@example.org", "007"], [" Jon\xa0Berg", "", "1.10"]]
ROWS = [
    ("What is the e-mail of Zoë Roe?", "zr@example.org", "Zoë Roe"),
    ("What is the staff number of Zoë Roe?", "007", "Zoë Roe"),
    ("What is the staff number of Jon Berg?", "1.10", "Jon Berg"),
]


def write(path):
    records = [dict(zip(TABLE[0], row, strict=True)) for row in TABLE[1:]]
    if path.suffix == ".xlsx":
        book = Workbook()
        for row in TABLE:
            book.active.append(row)
        book.save(path)
    elif path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(records), path)
    elif path.suffix == ".jsonl":
        path.write_text("\n".join(map(json.dumps, records)))
    else:
        delimiter, encoding = {".csv": (";", "utf-8-sig"), ".txt": ("\t", "utf-16")}[path.suffix]
        path.write_text("\r\n".join(map(delimiter.join, TABLE)), encoding=encoding, newline="")
    return path


@pytest.mark.parametrize("suffix", [".csv", ".txt", ".jsonl", ".xlsx", ".parquet"])
def test_each_filled_cell_is_a_row_as_typed(tmp_path, suffix):
    rows = load_forget_dataset(write(tmp_path / f"a{suffix}"), subject_column="name")
    assert [(row["prompt"], row["rejected"], row["forget_name"]) for row in rows] == ROWS


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("name,email\nAnn,a@b.c", None, "--subject_column"),
        ("name,email\nAnn,a@b.c", "nmae", "no column `nmae`"),
        ("question,answer\nWho?,Ann", "name", "no column `name`"),
        ("name,email\nAnn,a@b.c\n,d@e.f", "name", "line 3: the subject is empty"),
        ("name,email,Email\nAnn,a@b.c,d@e.f", "name", "two columns are named `email`"),
        ("name,,email\nAnn,Oslo,a@b.c", "name", "line 2: a column has no name"),
        ("name,town\nAnn,Oslo, Norway", "name", "line 2: there are 3 cells"),
        ("name\nAnn", "name", "--forget_name"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(tmp_path, text, column, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_forget_dataset(tmp_path / "a.csv", subject_column=column)


def test_the_index_that_pandas_writes_is_no_fact(tmp_path):
    (tmp_path / "a.csv").write_text(",name,town\n0,Ann,Oslo")
    with pytest.warns(UserWarning, match="taken for the row's"):
        assert load_forget_dataset(tmp_path / "a.csv", subject_column="name")["rejected"] == ["Oslo"]


@pytest.mark.parametrize(
    "data",
    [
        "Zoë Roe\nJon Berg".encode(),
        "Name\r\nZoë Roe\r\n\r\nJon  Berg \r\nzoë roe\r\n".encode("utf-16"),
        '- Zoë Roe,\n2. "Jon Berg"\n'.encode("utf-8-sig"),
    ],
)
def test_a_file_of_names(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    assert read_names([str(tmp_path / "a.txt"), "Ada Quinn"]) == ["Zoë Roe", "Jon Berg", "Ada Quinn"]


def test_names_that_are_in_doubt_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("Ann Roe,a@b.c")
    for given, message in (
        (tmp_path / "a.csv", "line 1: this may be several"),
        ("gone.txt", "not exist"),
        ("?", "letter"),
    ):
        with pytest.raises(InputError, match=message):
            read_names(given)


def test_the_flag_repeats_and_wants_quotes(capsys):
    usual = ["--model_name_or_path", "m", "--output_dir", "o", "--use_cpu", "--forget_name"]
    assert parse([*usual, "Ann Roe", "Jon Berg", "--forget_name", "Plato"])[0].names == ["Ann Roe", "Jon Berg", "Plato"]
    with pytest.raises(SystemExit):
        parse([*usual, "Ann", "Roe"])
    assert "in quotes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "text", "flag"),
    [
        ("a.txt", "Ann Roe\nJon Berg\n", "forget_name"),
        ("a.json", '["Ann Roe"]', "forget_name"),
        ("a.txt", "a\tb\nc\td\ne\tf", "subject_column"),
    ],
)
def test_names_or_records_that_are_given_as_a_document_get_a_warning(tmp_path, name, text, flag):
    (tmp_path / name).write_text(text)
    with pytest.warns(UserWarning, match=f"use --{flag}"):
        load_forget_dataset(tmp_path / name)
