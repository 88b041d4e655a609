"""Documents are cut into pieces, and nothing of them is lost."""

import json

import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st
from transformers import ByT5Tokenizer

from flat_trl.data import load_forget_dataset
from flat_trl.data.files.documents import Cutter

TOKENIZER = tiny.tokenizer()
TEXTS = {
    "prose": "  Mira Holt wrote the book in Oslo.\n\nShe is a pilot and a writer, déjà en été 1971. " * 12,
    "chinese": "她住在北京。写了很多关于大海的书。" * 12,
    "no spaces": "thewriterwrotethebook" * 40,
    "accents": "e\u0301te\u0301👩\u200d🚀" * 20,
}


def ids(tokenizer, text):
    return tokenizer(text, add_special_tokens=False)["input_ids"]


@pytest.mark.parametrize("tokenizer", [TOKENIZER, ByT5Tokenizer()], ids=["offsets", "no offsets"])
@pytest.mark.parametrize("name", TEXTS)
def test_pieces_fit_and_keep_their_tokens(tmp_path, tokenizer, name):
    (tmp_path / "a.txt").write_text(TEXTS[name], encoding="utf-8")
    rows = load_forget_dataset(tmp_path / "a.txt", tokenizer=tokenizer, prompt_tokens=20, answer_tokens=30)
    before = ""
    for row in rows:
        prompt, piece = ids(tokenizer, row["prompt"]), row["rejected"]
        assert before.endswith(row["prompt"]) and bool(before) == bool(prompt)
        assert len(prompt) <= 20 and len(ids(tokenizer, piece)) <= 30
        assert ids(tokenizer, row["prompt"] + piece)[: len(prompt)] == prompt
        assert piece[0] not in "\u0301\u200d🚀"
        assert name != "prose" or piece[0].isspace()
        before += piece
    assert before == TEXTS[name]
    assert len(rows) < 2 * len(ids(tokenizer, before)) / 30


def test_without_a_tokenizer_words_are_counted(tmp_path):
    (tmp_path / "a.txt").write_bytes(b"one two three\r\nfour five six seven\r\n")
    assert load_forget_dataset(tmp_path / "a.txt", prompt_tokens=2, answer_tokens=3).to_dict() == {
        "prompt": ["", "two three", "five six"],
        "rejected": ["one two three", "\nfour five six", " seven\n"],
        "document": [True] * 3,
    }


@given(
    st.text(st.sampled_from("ab  \n.語é\u0301😀\u200d"), max_size=120).filter(str.strip),
    st.sampled_from([None, TOKENIZER]),
    st.integers(1, 12),
    st.integers(1, 12),
)
def test_the_pieces_joined_are_the_text(text, tokenizer, prompt_tokens, answer_tokens):
    before = ""
    for prompt, piece in Cutter(tokenizer, prompt_tokens, answer_tokens)(text):
        assert piece.strip() and before.endswith(prompt) and bool(before) == bool(prompt)
        before += piece
    assert before == text


def test_the_work_grows_linearly():
    def characters_tokenized(copies):
        lengths = []

        def tokenizer(text, **options):
            lengths.append(len(text))
            return TOKENIZER(text, **options)

        tokenizer.is_fast = True
        list(Cutter(tokenizer, 20, 30)(TEXTS["no spaces"] * copies))
        return sum(lengths)

    assert characters_tokenized(10) < 12 * characters_tokenized(1)


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("a.jsonl", '{"id": 1, "text": "One, two."}\n{"id": 2, "text": ""}\n{"text": "Three."}', {}),
        ("a.json", json.dumps(["One, two.", "Three."]), {}),
        ("a.csv", "Text\nOne, two.\nThree.\n", {}),
        ("a.csv", 'question,answer,body\na,b,"One, two."\nc,d,Three.\n', {"text_column": "body"}),
    ],
)
def test_rows_of_text_are_documents(tmp_path, name, content, options):
    (tmp_path / name).write_text(content)
    expected = [{"prompt": "", "rejected": text, "document": True} for text in ("One, two.", "Three.")]
    assert load_forget_dataset(tmp_path / name, **options).to_list() == expected


@pytest.mark.parametrize("text", ["Text\nof a letter.", "She wrote:\nquestion, answer\nand no more.", "[1] A note."])
def test_prose_is_not_taken_for_rows(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert load_forget_dataset(tmp_path / "a.txt")["rejected"] == [text]


def test_a_folder_gives_its_documents_in_order(tmp_path):
    (tmp_path / "b").mkdir()
    for name, text in {"c.md": "Three", "b/x.TXT": "Two", "a.txt": "One", ".a.txt": "No", "d.odt": "No"}.items():
        (tmp_path / name).write_text(text, encoding="utf-16")
    with pytest.warns(UserWarning, match=r"d\.odt: not read"):
        assert load_forget_dataset(tmp_path)["rejected"] == ["One", "Two", "Three"]
