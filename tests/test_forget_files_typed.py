"""Rows from workbooks, Parquet and data sets in the Hub's layout."""

import datetime
import sys
import zipfile
from decimal import Decimal

import datasets
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flat_trl.data import load_forget_dataset
from flat_trl.data.files import records, workbooks
from flat_trl.data.files.number_formats import UNKNOWN_FORMAT, shown
from flat_trl.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*columns are not read")

BORN = datetime.datetime(1971, 3, 4, 15, 6, 7)
SHOWN = [
    (7, "000", "007"),
    (1.1, "0.00", "1.10"),
    (1971, "General", "1971"),
    (0.1 + 0.2, "General", "0.3"),
    (4915112345678, "General", "4915112345678"),
    (2.675, "0.00", "2.68"),
    (0.5, "#.##", ".5"),
    (0.125, "0.0%", "12.5%"),
    (-1234567.5, "#,##0.00", "-1,234,567.50"),
    (-1234, '"$"#,##0_);[Red]\\("$"#,##0\\)', "($1,234)"),
    (12, "#,##0.00\\ [$€-407]", "12.00 €"),
    (2125550123, "\\(000\\)\\ 000\\-0000", "(212) 555-0123"),
    (99960, "0.00E+00", "1.00E+05"),
    (3, 'General" kg"', "3 kg"),
    (True, "General", "TRUE"),
    ("NA", "General", "NA"),
    ("007", "@", "007"),
    ("one_x000D_\ntwo", "General", "one\ntwo"),
    (BORN, "dd/mm/yyyy", "04/03/1971"),
    (BORN, "[$-409]dddd\\,\\ mmmm\\ d\\,\\ yyyy;@", "Thursday, March 4, 1971"),
    (BORN, "d-mmm-yy h:mm AM/PM", "4-Mar-71 3:06 PM"),
    (BORN.time(), "mm:ss", "06:07"),
    (datetime.timedelta(hours=26, minutes=5), "[h]:mm", "26:05"),
]


def book(*rows):
    workbook = openpyxl.Workbook()
    for row in (("Question", "Answer"), *rows):
        workbook.active.append(row)
    return workbook


@pytest.fixture
def answers(tmp_path):
    def answers(workbook, replace=(), **options):
        """`replace` edits the XML into what a spreadsheet writes and openpyxl does not."""
        workbook.save(tmp_path / "plain.xlsx")
        with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
            for name in old.namelist():
                data = old.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
                for before, after in replace:
                    data = data.replace(before, after)
                new.writestr(name, data)
        return list(load_forget_dataset(tmp_path / "a.xlsx", **options)["rejected"])

    return answers


def test_cells_are_read_as_shown(answers):
    workbook = book(*(("What?", value) for value, _, _ in SHOWN))
    for row, (_, pattern, _) in enumerate(SHOWN, start=2):
        workbook.active.cell(row, 2).number_format = pattern
    assert answers(workbook) == [text for _, _, text in SHOWN]


@given(st.integers(-(10**12), 10**12))
def test_number_formats_agree_with_python(cents):
    assert shown(cents / 100, "#,##0.00") == f"{Decimal(cents) / 100:,.2f}"
    assert shown(abs(cents), "000000") == f"{abs(cents):06}"


@pytest.mark.parametrize(
    ("value", "pattern"), [(1.5, "# ?/?"), (5, "[<10]0;00"), (5000, "0,"), (BORN, "[$-407]d mmmm"), (BORN, "ggge")]
)
def test_other_formats_are_not_guessed(value, pattern):
    assert shown(value, pattern) is UNKNOWN_FORMAT


def test_a_format_matters_only_in_a_column_that_is_read(answers):
    workbook = book(("What?", 25996, 1.5))
    workbook.active["C2"].number_format = "# ?/?"
    workbook.active["B2"].number_format = "0.00"
    assert answers(workbook) == ["25996.00"]
    with pytest.raises(InputError, match="sheet 'Sheet', row 2: the answer has a number format"):
        answers(workbook, [(b'numFmtId="2"', b'numFmtId="31"')])  # a Chinese date


def test_a_regional_date_is_told(answers):
    workbook = book(("When?", BORN.date()))
    workbook.active["B2"].number_format = "mm-dd-yy"
    with pytest.warns(UserWarning, match="row 2: dates"):
        assert answers(workbook) == ["1971-03-04"]


def test_formulas_give_their_saved_results(answers):
    workbook = book(("Sum?", "=1+1"))
    workbook.active.insert_rows(1)
    workbook.active["A1"] = "=TODAY()"
    with pytest.warns(UserWarning, match="row 1: .*above the header"):
        assert answers(workbook, [(b"1+1</f><v/>", b"1+1</f><v>2</v>")]) == ["2"]
    for result in (b"<v/>", b"<v>0</v>"):  # the second is XlsxWriter's placeholder
        with (
            pytest.warns(UserWarning),
            pytest.raises(InputError, match="row 3: the answer is a formula whose result was not saved"),
        ):
            answers(workbook, [(b"<v/>", result)])
    with pytest.raises(InputError, match="row 2: the answer shows a spreadsheet error"):
        answers(book(("Sum?", "#DIV/0!")))


def test_merged_cells_hidden_rows_and_a_wrong_size(answers):
    workbook = book(("Who?", "Mira"), ("Which writer?",), (), ("Where?", "Oslo"))
    workbook.active.merge_cells("B2:B3")
    workbook.active.row_dimensions[5].hidden = True
    assert answers(workbook, [(b'ref="A1:B5"', b'ref="A1:A1"')]) == ["Mira", "Mira", "Oslo"]


def test_sheets(answers):
    workbook = book(("Who?", "Mira"))
    old = workbook.create_sheet("Old")
    for row in (("question", "answer"), ("Who?", "Jon")):
        old.append(row)
    with pytest.raises(InputError, match=r"several sheets.*'Sheet', 'Old'"):
        answers(workbook)
    with pytest.raises(InputError, match="no sheet 'New'"):
        answers(workbook, sheet="New")
    old.sheet_state = "hidden"
    with pytest.warns(UserWarning, match="not 'Old'"):
        assert answers(workbook) == ["Mira"]
    assert answers(workbook, sheet="old") == ["Jon"]


def test_without_openpyxl_the_extra_is_named(answers, monkeypatch):
    workbook = book(("Who?", "Mira"))
    monkeypatch.delitem(sys.modules, workbooks.__name__)
    monkeypatch.setitem(sys.modules, "openpyxl.utils", None)
    with pytest.raises(InputError, match=r"flat-trl\[documents\]"):
        answers(workbook)


def test_damaged_and_oversized_workbooks(answers, monkeypatch):
    with pytest.raises(InputError, match="damaged workbook") as caught:
        answers(book(("Who?", 1971)), [(b"<v>1971", b"<v>SECRET")])
    assert "SECRET" not in str(caught.value)
    with pytest.raises(InputError, match="limit of 1,048,576 rows"):
        monkeypatch.setattr(workbooks, "MAX_CELLS", 3)
        answers(book(("Who?", "Mira")))
    monkeypatch.setattr(workbooks, "MAX_UNPACKED", 1000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        answers(book(("Who?", "Mira")))


@pytest.mark.parametrize(
    ("column", "text"),
    [
        (pa.array(["007"]).dictionary_encode(), "007"),
        (pa.array([2**60 + 1]), "1152921504606846977"),
        (pa.array([1971.0]), "1971"),
        (pa.array([1.1], pa.float32()), "1.1"),
        (pa.array([Decimal("1.10")]), "1.10"),
        (pa.array([BORN.date()]), "1971-03-04"),
        (pa.array([BORN], pa.timestamp("ns")), "1971-03-04 15:06:07"),
        (pa.array(["é".encode()]), "é"),
    ],
)
def test_parquet_types(tmp_path, column, text):
    pq.write_table(pa.table({"Answer": column, "id": [[1]], "Question": ["What?"]}), tmp_path / "a.parquet")
    assert load_forget_dataset(tmp_path / "a.parquet").to_list() == [{"prompt": "What?", "rejected": text}]


def test_parquet_messages_and_faults(tmp_path, monkeypatch):
    path = tmp_path / "a.parquet"
    talk = [{"role": "user", "content": "Who?", "name": "Jon"}, {"role": "assistant", "content": "Mira"}]
    pq.write_table(pa.table({"messages": [talk]}), path)
    assert load_forget_dataset(path).to_list() == [{"prompt": talk[:1], "rejected": talk[1:]}]

    pq.write_table(pa.table({"question": ["Who?", "Why?"], "answer": [1.0, float("nan")]}), path)
    with pytest.raises(InputError, match=r"row 1 \(counted from 0\): the answer is empty"):
        load_forget_dataset(path)
    monkeypatch.setattr(records, "MAX_ROWS", 1)
    with pytest.raises(InputError, match="limit of 1 rows"):
        load_forget_dataset(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="not a whole Parquet file"):
        load_forget_dataset(path)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_data_set_in_the_hub_layout_leaves_no_copy(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    folder = tmp_path / "data"
    folder.mkdir()
    for split, answer in (("train", "007"), ("test", "NA")):
        (folder / f"{split}.{suffix}").write_text(f"question,answer\nSECRET?,{answer}\n")
        if suffix == "parquet":
            pq.write_table(pa.table({"question": ["SECRET?"], "answer": [answer]}), folder / f"{split}.parquet")

    with pytest.warns(UserWarning, match="only the split 'train' is read, of train, test"):
        assert load_forget_dataset(folder, config_name="default")["rejected"] == ["007"]
    assert load_forget_dataset(folder, split="test")["rejected"] == ["NA"]
    assert not any(b"SECRET" in path.read_bytes() for path in (tmp_path / "cache").rglob("*") if path.is_file())
    with pytest.raises(InputError, match=r"no split 'dev'.*train, test"):
        load_forget_dataset(folder, split="dev")
    with pytest.raises(InputError, match="several files of rows"):
        load_forget_dataset(folder)
