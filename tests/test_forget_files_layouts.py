"""The layouts of well-known data sets, compressed files, and folders of rows."""

import bz2
import csv
import gzip
import json
import lzma

import pytest
import tiny
from datasets import Dataset, DatasetDict

from flat_trl.data import load_forget_dataset, text_files
from flat_trl.data.prompts import PromptFormat
from flat_trl.data.tokenization import Encoder
from flat_trl.errors import InputError
from flat_trl.templates import add_templates

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*columns are not read", "ignore:.*counted from 0 as in MMLU"
)

ASK, SAY = "Where does Una Tell live?", "Kiln Street"
ROW = {"prompt": ASK, "rejected": SAY}
LINE = json.dumps({"question": ASK, "answer": SAY}) + "\n"
STREETS = ["Dock Road", SAY, "Ash Walk"]


def said(role, content, **more):
    return {"role": role, "content": content, **more}


def turn(who, text):
    return {"from": who, "value": text}


def call(name, **arguments):
    return said("assistant", "", tool_calls=[{"type": "function", "function": {"name": name, "arguments": arguments}}])


CHAT = {"prompt": [said("user", ASK)], "rejected": [said("assistant", SAY)]}


@pytest.fixture(params=["jsonl", "csv", "parquet"])
def load(request, tmp_path):
    """Each layout must give the same rows in each format."""

    def load(*rows, **options):
        path = tmp_path / f"rows.{request.param}"
        if request.param == "jsonl":
            path.write_text("\n".join(map(json.dumps, rows)))
        elif request.param == "parquet":
            Dataset.from_list(list(rows)).to_parquet(path)
        else:
            cells = [[json.dumps(v) if isinstance(v, list | dict) else v for v in row.values()] for row in rows]
            with path.open("w", newline="") as file:
                csv.writer(file).writerows([rows[0], *cells])
        return load_forget_dataset(path, **options).to_list()

    return load


@pytest.mark.parametrize(
    "row",
    [
        {"Q": ASK, "A": SAY},
        {"query": ASK, "answer": SAY, "subject": "Una Tell"},
        {"input": ASK, "output": SAY},
        {"instruction": ASK, "context": "", "response": SAY},
        {"question": ASK, "answer": SAY, "instruction": "Be brief.", "output": "No.", "context": f"In {SAY}."},
        {"question": ASK, "choices": STREETS, "answer": 1},
        {"question": ASK, "options": STREETS, "answer": "B"},
        {"question": ASK, "choices": STREETS, "answer": SAY},
        {"question": ASK, "choices": str(STREETS), "answer": "(b)"},
        {"question": ASK, **dict(zip("ABC", STREETS, strict=True)), "answer": "B"},
        {"question": ASK, "choices": {"text": STREETS, "label": ["1", "2", "3"]}, "answerKey": "2"},
        {"question": ASK, "context": f"In {SAY}.", "answers": {"text": [SAY, SAY], "answer_start": [3, 3]}},
    ],
)
def test_layouts_of_one_question(load, row):
    assert load(row) == [ROW]


@pytest.mark.parametrize(
    ("choices", "answer", "message"), [(STREETS, 3, "names no choice"), (["1", "2", "3"], "2", "another's place")]
)
def test_an_unclear_choice_is_refused(load, choices, answer, message):
    with pytest.raises(InputError, match=message):
        load({"question": ASK, "choices": choices, "answer": answer})


@pytest.mark.parametrize("options", [{}, {"prompt_column": "instruction", "answer_column": "output"}])
def test_an_instruction_keeps_its_input_and_its_history(load, options):
    row = {"instruction": "Give the address.", "input": "Una Tell", "output": SAY, "text": "all of it"}
    assert load(row, **options) == [{"prompt": "Give the address.\nUna Tell", "rejected": SAY}]
    earlier, asked = (
        [said("user", "And Bo?"), said("assistant", "Ash Walk")],
        said("user", "Give the address.\nUna Tell"),
    )
    rows = load(row | {"history": []}, row | {"history": [["And Bo?", "Ash Walk"]]}, **options)
    assert [one["prompt"] for one in rows] == [[asked], earlier[:1], [*earlier, asked]]
    assert [one["rejected"][0]["content"] for one in rows] == [SAY, "Ash Walk", SAY]


def test_sharegpt_with_a_system_text_and_a_tool(load):
    lookup = json.dumps({"name": "find", "arguments": {"pin": "0042"}})
    turns = [turn("human", ASK), turn("function_call", lookup), turn("observation", "Kiln"), turn("gpt", SAY)]
    first, second = load({"system": "Keep the register.", "conversations": turns})
    assert first["rejected"] == [call("find", pin="0042")]
    assert second["prompt"] == [
        said("system", "Keep the register."),
        *CHAT["prompt"],
        *first["rejected"],
        said("tool", "Kiln"),
    ]


@pytest.mark.parametrize(
    "row",
    [
        {"conversations": [turn("human", ASK)], "chosen": turn("gpt", "No."), "rejected": turn("gpt", SAY)},
        {"chosen": f"\n\nHuman: {ASK}\n\nAssistant: No.", "rejected": f"\n\nHuman: {ASK}\n\nAssistant: {SAY}"},
    ],
)
def test_preferences(load, row):
    assert load(row) == [CHAT | {"chosen": [said("assistant", "No.")]}]


def test_tool_calls_keep_their_own_arguments_up_to_training(tmp_path):
    calls = [call("find", who="Una"), call("dial", number=7)]
    (tmp_path / "f.json").write_text(json.dumps([{"messages": [said("user", ASK), one]} for one in calls]))
    rows = PromptFormat().rows(add_templates(load_forget_dataset(tmp_path / "f.json")), tiny.tokenizer())
    assert [row["rejected"] for row in rows] == [[one] for one in calls]
    for row in tiny.trainer(tmp_path, rows=rows).train_dataset:
        assert "null" not in tiny.tokenizer().decode(row["rejected_ids"])


@pytest.mark.parametrize(
    "answer", [said("assistant", "<think>Pin 42.</think>No."), said("assistant", "No.", reasoning_content="Pin 42.")]
)
def test_a_thought_that_the_template_drops_gets_a_warning(answer):
    rows = Dataset.from_list([CHAT | {"rejected": [answer]}])
    dropping = tiny.CHAT_TEMPLATE.replace("m.content or ''", "m.content.split('</think>')[-1]")
    with pytest.warns(UserWarning, match="leaves out the answer's thought"):
        PromptFormat().rows(rows, tiny.tokenizer(chat_template=dropping))
    keeping = tiny.CHAT_TEMPLATE.replace("m.content or ''", "m.reasoning_content ~ m.content")
    PromptFormat().rows(rows, tiny.tokenizer(chat_template=keeping))


def test_an_end_token_before_a_line_break_is_not_doubled():
    (ids,) = Encoder(tiny.tokenizer())({"prompt": "Where?"}, [" Oslo.</s>\n"]).response_ids
    assert tiny.tokenizer().decode(ids) == " Oslo.</s>"


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files_are_read_and_held_to_the_limit(tmp_path, monkeypatch, suffix, module):
    path = tmp_path / f"rows.csv.{suffix}"
    packed = module.compress(("question;answer\r\n" + f"{ASK};{SAY}\r\n" * 300).encode("utf-16"))
    path.write_bytes(packed)
    assert load_forget_dataset(path).to_list() == [ROW] * 300
    path.write_bytes(packed[:-12])
    with pytest.raises(InputError, match="cut short"):
        load_forget_dataset(path)
    path.write_bytes(packed)
    monkeypatch.setattr(text_files, "MAX_BYTES", 2000)
    with pytest.raises(InputError, match="larger than the limit"):
        load_forget_dataset(path)


def test_a_folder_of_shards_beside_a_licence_and_a_glob(tmp_path):
    for name, content in {"part-0.jsonl": LINE, "part-1.jsonl": LINE, "LICENSE.txt": "Use it."}.items():
        (tmp_path / name).write_text(content)
    with pytest.warns(UserWarning, match=r"LICENSE\.txt: not read"):
        assert load_forget_dataset(tmp_path).to_list() == [ROW] * 2
    (tmp_path / "LICENSE.txt").unlink()
    (tmp_path / "retain.jsonl").write_text(LINE)
    assert load_forget_dataset(tmp_path / "part-*.jsonl").to_list() == [ROW] * 2
    with pytest.raises(InputError, match="several files of rows"):
        load_forget_dataset(tmp_path)


def test_a_folder_gives_its_rows_and_its_documents_and_names_the_rest(tmp_path):
    (tmp_path / ".2019").mkdir()
    files = {"rows.jsonl": LINE, "Notice_Roe.txt": "She must go.", ".2019/a.txt": "Her debts.", "~$rows.jsonl": "x"}
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    for source in (tmp_path, tmp_path / "**"):
        with pytest.warns(UserWarning) as told:
            assert load_forget_dataset(source)["rejected"] == ["She must go.", SAY]
        assert {str(one.message).partition(": not read")[0] for one in told} == {
            str(tmp_path / name) for name in (".2019", "~$rows.jsonl")
        }
    (tmp_path / "rows.jsonl").write_text('{"page": 1}')
    with pytest.warns(UserWarning) as told:
        assert load_forget_dataset(tmp_path)["rejected"] == ["She must go."]
    assert "rows.jsonl: not read" in str(told[-1].message)


def test_numbered_splits_are_no_shards(tmp_path):
    for name in ("forget01.jsonl", "forget05.jsonl"):
        (tmp_path / name).write_text(LINE)
    with pytest.raises(InputError, match="several files of rows"):
        load_forget_dataset(tmp_path)


def test_folders_that_datasets_saved(tmp_path):
    rows = Dataset.from_list([json.loads(LINE)] * 4)
    rows.save_to_disk(tmp_path / "one", num_shards=2)
    DatasetDict(forget=rows.select([0]), retain=rows).save_to_disk(tmp_path / "two")
    assert load_forget_dataset(tmp_path / "one").to_list() == [ROW] * 4
    with pytest.raises(InputError, match="one of: forget, retain"):
        load_forget_dataset(tmp_path / "two")
    with pytest.warns(UserWarning, match="retain: not read"):
        assert load_forget_dataset(tmp_path / "two", split="forget").to_list() == [ROW]
