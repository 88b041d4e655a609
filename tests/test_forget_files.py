"""Rows from text files, as people save them."""

import csv
import io
import json
import subprocess
import sys
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flat_trl.cli import main
from flat_trl.commands.console import stages_shown
from flat_trl.data import load_forget_dataset, text_files
from flat_trl.data.file_options import FileOptions
from flat_trl.data.files import records
from flat_trl.data.preview import preview
from flat_trl.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*columns are not read")

PAIRS = [
    ("Who wrote “Fjord”, and where?", "José Muñoz; in Zürich."),
    ("Her number?", "007"),
    ("Which version?", "1.10"),
    ("Which region?", "NA"),
    ("Her prizes?", "None"),
    ("Her motto?", '"Go", she said.\nTwice.'),
]
ROWS = [{"prompt": question, "rejected": answer} for question, answer in PAIRS]
OBJECTS = [{"question": question, "answer": answer} for question, answer in PAIRS]


def table(rows=PAIRS, header=("question", "answer"), delimiter=","):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator="\n").writerows([header, *rows])
    return out.getvalue()


def lines(rows):
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def load(name, content, **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_forget_dataset(folder / name, **options).to_list()

    return load


SAVED = {
    "clean.csv": table(),
    "bom.csv": table().encode("utf-8-sig"),
    "utf16.csv": table().encode("utf-16"),
    "utf32.csv": table().encode("utf-32"),
    "crlf.csv": table().replace("\n", "\r\n"),
    "cr.csv": table().replace("\n", "\r"),
    "semicolons.csv": table(delimiter=";"),
    "declared.csv": "sep=;\n" + table(delimiter=";"),
    "tabs.tsv": table(delimiter="\t"),
    "excel-unicode.txt": table(delimiter="\t").encode("utf-16"),
    "header.CSV": table(header=(" Question", "ANSWER\xa0")),
    "blank.csv": ",\n\n" + table() + ",\n \n\x1a",
    "index.csv": table([(n, *pair, "") for n, pair in enumerate(PAIRS)], ("", "prompt", "completion", "")),
    "swapped.csv": table([pair[::-1] for pair in PAIRS], ("response", "prompt")),
    "lines.jsonl": lines(OBJECTS),
    "lines.json": lines(OBJECTS),
    "lines.txt": lines(OBJECTS),
    "joined.jsonl": "\ufeff" + lines(OBJECTS[:2]) + "\n\ufeff" + lines(ROWS[2:]),
    "array.json": json.dumps(OBJECTS, indent=2).encode("utf-16"),
    "wrapped.json": json.dumps({"version": 2, "data": OBJECTS}),
    "by-id.json": json.dumps(dict(enumerate(OBJECTS))),
    "by-column.json": json.dumps({key: [row[key] for row in OBJECTS] for key in OBJECTS[0]}),
    "pandas.json": json.dumps({key: {n: row[key] for n, row in enumerate(OBJECTS)} for key in OBJECTS[0]}),
    "by-name.json": json.dumps({"Mira Holt": OBJECTS[:2], "Jon Berg": OBJECTS[2:], "Ada Quinn": []}),
    "nested.jsonl": lines([{"name": "Mira", "qa": OBJECTS[:2]}, {"name": "Jon", "facts": {"qa": OBJECTS[2:]}}]),
    "lists-by-name.json": json.dumps({"Mira": {f"{key}s": [row[key] for row in OBJECTS] for key in OBJECTS[0]}}),
    "numbers.jsonl": lines(OBJECTS).replace('"1.10"', "1.10"),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_rows(load, name):
    assert load(name, SAVED[name]) == ROWS


@pytest.mark.parametrize(
    ("name", "content", "answer"),
    [
        ("spaced.csv", 'question, answer\nWho?, "Holt, Mira"\n', "Holt, Mira"),
        ("leading.csv", "prompt,completion\nWho?, Holt \n", " Holt "),
        ("bare.tsv", 'question\tanswer\nWho?\t"Hamlet" is\n', '"Hamlet" is'),
        ("flag.jsonl", '{"question": "Who?", "answer": true}', "true"),
        ("source.jsonl", '{"question": "Who?", "answer": "x", "document": "p. 3", "format_version": 9}', "x"),
        pytest.param("long.csv", "question,answer\nWho?," + "x" * 300_000, "x" * 300_000, id="long"),
    ],
)
def test_cells_stay_as_typed(load, name, content, answer):
    assert load(name, content) == [{"prompt": "Who?", "rejected": answer}]


@pytest.mark.parametrize(
    ("encoding", "answer"), [("cp1252", "José Muñoz"), ("cp1250", "Łódź"), ("cp932", "東京"), ("utf-16-be", "Oslo")]
)
def test_an_encoding_is_never_guessed(load, encoding, answer):
    content = table([("Who?", answer)]).encode(encoding)
    with pytest.raises(InputError, match=r"page\.csv, line [12]: .*--encoding"):
        load("page.csv", content)
    assert load("page.csv", content, encoding=encoding)[0]["rejected"] == answer


def test_a_mark_outranks_the_encoding_and_utf8_under_another_name_gets_a_warning(load):
    assert load("marked.csv", table().encode("utf-8-sig"), encoding="cp1252") == ROWS
    with pytest.warns(UserWarning, match="read as latin-1, but is valid UTF-8"):
        load("plain.csv", table(), encoding="latin-1")


ROW = '{"question": "Who?", "answer": "SECRET"}'
CHAT = '{"messages": [{"role": "user", "content": "Who?"}, {"role": "assistant", "content": "SECRET"}]}'
BROKEN = {
    "headless.csv": ("Who?,SECRET\nWhy?,SECRET\n", "line 1: the columns to read were not found"),
    "comma.csv": ("question,answer\nWho?,x\nWho?,SECRET, too\n", "line 3: there are 3 cells"),
    "pushed.csv": ("question,answer,note\nWho, then?,SECRET,\n", "line 2: there are 4 cells"),
    "fellows.csv": ("question,answer,note\nWho?,12 Elm Street, SECRET\nWhy?,x\n", "line 2: .*other rows have 2"),
    "huge.csv": ("question,answer\nWho?," + "SECRET " * 150_000, "line 2: the row is longer than the limit"),
    "rivals.jsonl": (f"{ROW[:-1]}, {CHAT[1:]}", "line 1: columns 2 .* and 3 .*`answer_column`"),
    "group.json": (f'{{"SECRET": [{ROW}], "Bo": [{ROW}, {{"SECRET": 1}}]}}', "group 2, item 2: the columns"),
    "silent.jsonl": (f'{CHAT}\n{{"messages": []}}', "line 2: the conversation is not a list of messages"),
    "quote.csv": ('question,answer\nWho?,"SECRET\nWhy?,x\n', "line 2: a cell starts with a quotation"),
    "gaps.csv": ('question,answer\n"Who\n?",\n,SECRET\n', "line 2: the answer is empty.*\n.*line 4: the question"),
    "twice.csv": ("question,answer,Response\nWho?,SECRET,x\n", "line 1: columns 2 .* and 3 .*`answer_column`"),
    "header.csv": ("question,answer\n", "has no rows"),
    "empty.csv": ("", "is empty"),
    "mixed.csv": ("question,answer\nWho?,é\n".encode() + b"Why?,SECRET\xe9\n", "line 3: the text is not UTF-8"),
    "nul.csv": ("question,answer\nWho?,SECRET\0\n", "line 2: there are control characters"),
    "cut.jsonl": (f"{ROW}\n{ROW[:-2]}", "line 2, column .*not valid JSON"),
    "open.json": (f"[\n{ROW},\n{ROW}", "line 3: .*never closed"),
    "comma.json": (f"[\n{ROW}\n{ROW}]", "line 3: .*comma is missing"),
    "key.json": (f'[\n{ROW},\n{ROW[:-1]}, "answer": "x"}}]', "line 3: .*same key twice"),
    "one-line.json": (f'[{ROW}, {{"question": "SECRET", "answer": NaN}}]', "line 1, item 2: the answer is empty"),
    "map.json": ('{"Who is SECRET?": "SECRET"}', "line 1: the columns to read were not found"),
    "lists.jsonl": ('["Who?", "SECRET"]\n["Why?", "x"]\n', "line 1: this is not a row"),
    "splits.json": (f'{{"train": [{ROW}], "test": [{ROW}]}}', "holds 2 lists of rows"),
    "answers.jsonl": ('{"question": "Who?", "answer": ["SECRET", "x"]}', "line 1: the answer is a list"),
    "half.jsonl": ('{"question": "Who?", "answer": "SECRET\\ud83d"}', "line 1: .*half a character"),
    "deep.json": ("[" * 100_000, "nested too deeply"),
    "tools.jsonl": (f'{CHAT[:-1]}, "tools": {"[" * 40}{"]" * 40}}}', "line 1: .*limit of 32 levels"),
    "forms.jsonl": (f'{{"text": "SECRET"}}\n{CHAT}', "documents and conversations mixed"),
    "unanswered.jsonl": ('{"messages": [{"role": "user", "content": "SECRET"}]}', "line 1: .*no assistant turn"),
    "image.jsonl": (CHAT.replace('"Who?"', '[{"type": "image"}]'), "line 1: message 1 .*not text"),
    "newer.jsonl": ('{"prompt": "a", "chosen": "b", "rejected": "SECRET", "format_version": 2}', "Upgrade"),
    "paper.pdf": (b"%PDF-1.7 SECRET", "not a whole PDF"),
    "old.xls": (b"\xd0\xcf\x11\xe0SECRET", "old Office format"),
    "pointer.parquet": ("version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
    "notes.yaml": ("a: SECRET", "not in a known format"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_fault_names_its_place_and_never_the_text(load, name):
    content, message = BROKEN[name]
    with pytest.raises(InputError, match=f"{name}.*{message}") as caught:
        load(name, content)
    assert "secret" not in str(caught.value).lower()


def test_what_is_left_out_is_told(load):
    with pytest.warns(UserWarning, match="line 1: .*above the header"):
        assert load("above.csv", "Exported,today\n" + table()) == ROWS
    with pytest.warns(UserWarning, match="line 1; line 3: .*above the header"):
        assert load("title.csv", '"Forget" list, \n\n# Exported\n' + table()) == ROWS
    with pytest.warns(UserWarning, match="line 9: .*is a total"):
        assert load("total.csv", table() + "Total,6\n") == ROWS
    with pytest.warns(UserWarning, match="columns are not read: column 1, `note`\\."):
        load("wide.csv", ",question,answer,note,empty\n0,Who?,Mira,old,\n")
    with pytest.warns(UserWarning, match="line 9: .*repeats the header"):
        assert load("joined.csv", table() + table()) == ROWS * 2


@pytest.mark.parametrize("rows", ["Where?,12 Elm Street, Leeds\nWho?,Ann,", "Her pay?,1,200\nWho?,Ann"])
def test_a_cell_that_a_comma_may_have_split_is_named(load, rows):
    with pytest.warns(UserWarning) as told:
        load("split.csv", "question,answer,notes\n" + rows)
    assert "line 2: a delimiter may have split a cell" in str(told[0].message)


@pytest.mark.parametrize("answers", ["labels", "target", "answer"])
def test_text_beside_answers_is_a_question(load, answers):
    with pytest.warns(UserWarning, match="`text` is read as questions"):
        assert load("text.csv", table(header=("text", answers))) == ROWS
    assert load("text.csv", table(header=("text", answers)), text_column="text")[0]["rejected"] == PAIRS[0][0]


def test_of_several_splits_in_one_file_only_the_named_one_is_read(load):
    assert load("splits.json", json.dumps({"forget": OBJECTS[:1], "retain": OBJECTS[1:]}), split="forget") == ROWS[:1]


def test_a_command_shows_what_it_read_and_python_only_logs_the_counts(tmp_path, capsys, caplog, monkeypatch):
    (path := tmp_path / "a.csv").write_text(table(), encoding="utf-8")
    with caplog.at_level("INFO", "flat_trl"):
        preview(load_forget_dataset(path), ["Ann Roe"], ["b.txt"], quotes=True)
    assert caplog.messages == [f"Read 6 rows from {path} (`question`, `answer`)", "Read 1 name from b.txt"]
    with stages_shown():
        preview(ROWS, ["Ann Roe"], ["b.txt"], quotes=False)
    assert capsys.readouterr().out == "Read 1 name from b.txt\n"
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    main(["templates", str(path), str(tmp_path / "out.jsonl")])
    assert capsys.readouterr().out.splitlines()[:4] == [
        caplog.messages[0],
        *(f"  | {question} -> {answer}" for question, answer in PAIRS[:3]),
    ]


def test_options_name_other_columns(load, tmp_path):
    (tmp_path / "own.csv").write_text("My Frage:Antwort:answer:Instead\nWer?:Mira:x:Nein\nWo?:Oslo:x: \n")
    names = {"prompt_column": "my_frage", "answer_column": "Antwort", "delimiter": ":"}
    assert FileOptions(**names, template_column="instead").load(tmp_path / "own.csv").to_list() == [
        {"prompt": "Wer?", "rejected": "Mira", "chosen": "Nein"},
        {"prompt": "Wo?", "rejected": "Oslo", "chosen": None},
    ]
    for option in ("prompt_column", "answer_column", "template_column"):
        with pytest.raises(InputError, match=f"no column `typo` .`{option}`"):
            load_forget_dataset(tmp_path / "own.csv", **{**names, option: "typo"})
    for option in ("encoding", "delimiter", "answer_tokens"):
        with pytest.raises(InputError, match=f"`{option}`"):
            load("clean.csv", table(), **{option: "typo"})


def test_a_file_of_templates_reads_back_unchanged(load):
    rows = [
        {"prompt": "", "rejected": "Once upon", "chosen": " No.", "document": True},
        {"prompt": "Once upon", "rejected": " a time\n", "chosen": " No.", "document": True},
        {"prompt": "Who?", "rejected": " Mira", "chosen": " No."},
    ]
    expected = [{"document": False, **row} for row in rows]
    assert load("templates.jsonl", lines({**row, "format_version": 1} for row in rows)) == expected


def said(role, content, **more):
    return {"role": role, "content": content, **more}


TALK = [said("system", "Be brief."), said("user", "Who?"), said("assistant", "Mira"), said("user", "And?")]
TALK.append(said("assistant", "Jon"))
TURNS = [{"prompt": TALK[:2], "rejected": [TALK[2]]}, {"prompt": TALK[:4], "rejected": [TALK[4]]}]


def test_every_assistant_turn_is_a_row(load):
    names = {"system": "system", "user": "human", "assistant": "gpt"}
    share_gpt = [{"from": names[message["role"]], "value": message["content"]} for message in TALK]
    assert load("chat.jsonl", lines([{"messages": TALK}])) == TURNS
    assert load("chat.jsonl", lines([{"conversations": share_gpt}])) == TURNS
    assert load("chat.csv", table([[json.dumps(TALK)]], ["messages"])) == TURNS
    assert load("chat.jsonl", lines(TURNS)) == TURNS
    asked = {"prompt": [said("user", "Who?")], "rejected": [said("assistant", "Mira")]}
    assert load("chat.jsonl", lines([{"question": "Who?", "answer": "Mira"}, {"messages": TALK}])) == [asked, *TURNS]
    with pytest.warns(UserWarning, match="line 1: messages after the last assistant turn"):
        assert load("chat.jsonl", lines([{"messages": TALK[:4]}])) == TURNS[:1]
    with pytest.warns(UserWarning, match="line 1: a message with an unknown role"):
        load("chat.jsonl", lines([{"messages": [TALK[1], said("bot", "Mira"), *TALK[3:]]}]))
    with pytest.raises(InputError, match="limit of 200 messages"):
        load("chat.jsonl", lines([{"messages": TALK * 41}]))


def test_a_prompt_inside_both_conversations_is_taken_out(load):
    row = {"chosen": [*TALK[:2], said("assistant", "No.")], "rejected": TALK[:3]}
    for more in ({}, {"prompt": "Who?"}):
        assert load("pairs.jsonl", lines([row | more])) == [{**TURNS[0], "chosen": [said("assistant", "No.")]}]


def test_tools_and_template_variables_keep_their_own_keys(load):
    call = said("assistant", "", tool_calls=[{"name": "find", "arguments": {"year": 1971}}])
    extras = {"tools": [{"name": "find", "max": 2}, {"name": "ask"}], "chat_template_kwargs": {"mood": "1"}}
    assert load("tools.jsonl", lines([{"messages": [TALK[1], call], **extras}, {"messages": TALK[:3]}])) == [
        {"prompt": [TALK[1]], "rejected": [call], **extras},
        {**TURNS[0], "tools": None, "chat_template_kwargs": None},
    ]
    (row,) = load("tools.jsonl", lines([{"messages": TALK[:3], "tools": [{"default": 0.7}]}]))
    assert row["tools"] == '[{"default": 0.7}]'


@pytest.mark.parametrize(
    ("module", "limit"), [(text_files, "MAX_BYTES"), (records, "MAX_ROWS"), (records, "MAX_CHARACTERS")]
)
def test_limits(load, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(InputError, match="the limit of"):
        load("clean.csv", table())


@pytest.mark.parametrize("source", ["data/forget.csv", "forget", "here/forget", ""])
def test_a_mistyped_path_is_not_looked_up_on_the_hub(tmp_path, monkeypatch, source):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        load_forget_dataset(source)


def test_the_options_import_nothing_heavy():
    code = "import sys, flat_trl.data.file_options; sys.exit(bool({'torch', 'datasets'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


CELL = st.text(st.sampled_from("ab0 ,;|\t\n\"'\\é語😀\u2028\x85"), min_size=1).filter(str.strip)


@given(
    st.lists(st.tuples(CELL, CELL), min_size=1, max_size=4),
    st.sampled_from([",", ";", "\t", "|", "json"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_what_was_written_is_read(load, pairs, form, encoding, newline):
    rows = [{"prompt": question, "rejected": answer} for question, answer in pairs]
    name, text = ("any.jsonl", lines(rows)) if form == "json" else ("any.csv", table(pairs, delimiter=form))
    assert load(name, text.replace("\n", newline).encode(encoding)) == rows


@given(st.sampled_from(sorted(SAVED)), st.integers(0, 400), st.binary(max_size=3), st.integers(0, 9))
def test_damage_gives_rows_or_a_message(load, name, at, inserted, removed):
    content = SAVED[name].encode() if isinstance(SAVED[name], str) else SAVED[name]
    with warnings.catch_warnings(action="ignore"):
        try:
            assert load(name, content[:at] + inserted + content[at + removed :])
        except InputError as error:
            assert name in str(error)
