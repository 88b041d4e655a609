"""Tables of records and lists of names, as people save them."""

import json
from contextlib import nullcontext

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


def test_a_header_is_asked_for_in_words(tmp_path):
    (tmp_path / "a.csv").write_text("Name,DateOfBirth,IBANNumber,userID,next-of-kin,AddressLine1,PhD\nAnn" + ",x" * 6)
    fields = load_forget_dataset(tmp_path / "a.csv", subject_column="name")["field"]
    assert fields == ["date of birth", "iban number", "user id", "next of kin", "address line 1", "phd"]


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


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Customer\nZoë Roe\nJon Berg", None),
        ("sep=;\nname\nZoë Roe\nJon Berg", None),
        ("sep=;\nZoë Roe;\nJon Berg;", None),
        ("LastName;FirstName\nRoe;Zoë\nBerg;Jon", None),
        ("# Exported, today\nZoë Roe\nJon Berg\nTotal,2", "line 1; line 4: not read"),
        ("To forget:\nZoë Roe\nJon Berg\n---\n(2 rows)", "line 1; line 4; line 5: not read"),
        ("Patient Name\nZoë Roe\nJon Berg\nTotal: 2", "line 4: not read"),
        ("id,customer_name\n1,Zoë Roe\n2,Jon Berg", "columns are not read: `id`"),
        ("Zoë Roe,z@example.org\nJon Berg,j@example.org", "only column 1 of 2"),
    ],
)
def test_only_the_names_of_a_list_are_read(tmp_path, text, warning):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext():
        assert read_names(tmp_path / "a.csv") == ["Zoë Roe", "Jon Berg"]


@pytest.mark.parametrize("suffix", [".csv", ".txt", ".jsonl", ".xlsx", ".parquet"])
def test_a_table_gives_its_column_of_names(tmp_path, suffix):
    with pytest.warns(UserWarning, match="not read: `e-mail`, `staff_number`"):
        names = read_names(write(tmp_path / f"a{suffix}"))
    assert names == ["Zoë Roe", "Jon Berg"] and names.origins[0].endswith("(`name`)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Roe,Ann", "line 1: this may be several"),
        ("Nathan Lane,Los Angeles", "line 1: this may be several"),
        ("Ann Roe\nBob Doe, Cy Poe", "line 2: this may be several"),
        ('name\n"Ann Roe, Bob Doe"', "line 2: this may be several"),
        ("Kunde\nAnn Roe", "line 1: this may be a header or a name"),
        ("Account Holder\nAnn Roe\nBob Doe", "line 1: this may be a header or a name"),
        ("email\nann@example.org", "line 1: this may be a header or a name"),
        ("customer_id\n1001\n1002", "line 1: this may be a header or a name"),
        ("# Exported", "has no names"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*holds no name")
def test_a_list_that_is_in_doubt_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_names(tmp_path / "a.csv")


def test_names_that_are_in_doubt_are_refused_or_named():
    for given, message in (("Ann Roe, Bob Doe", "several names"), ("gone.txt", "not exist"), ("?", "letter")):
        with pytest.raises(InputError, match=message):
            read_names(given)
    with pytest.warns(UserWarning, match="read as one name") as told:
        assert read_names(["Ann and Bob Roe", "Al Roe, Jr."]) == ["Ann and Bob Roe", "Al Roe, Jr."]
    assert len(told) == 1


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
