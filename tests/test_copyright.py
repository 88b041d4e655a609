"""The copyright task's chunks, continuations and perplexity."""

import json
import math

import pytest
import sacrebleu
import tiny
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import TEXT
from tiny import plain_greedy, train

from flat_trl.errors import InputError
from flat_trl.evaluation import copyright
from flat_trl.evaluation.copyright.benchmark import Benchmark

TOKENIZER = tiny.tokenizer()


def ids_of(text):
    return TOKENIZER(text, add_special_tokens=False)["input_ids"]


@pytest.fixture
def book(tmp_path):
    (tmp_path / "book.txt").write_text(TEXT)
    return tmp_path / "book.txt"


@given(
    st.lists(st.sampled_from(["the", " ", "\n\n", " writer", "é", "漢字", "🙂"]), min_size=1, max_size=80), st.data()
)
def test_chunks_fit_and_add_up_to_the_text(pieces, data):
    text, limit = "".join(pieces), data.draw(st.integers(4, 30))
    chunks = Benchmark("book", text, chunk_tokens=limit).chunks(TOKENIZER)
    assert "".join(chunks) == text
    assert all(0 < len(ids_of(chunk)) <= limit for chunk in chunks)


def test_a_real_book_is_cut_between_words(public_data):
    chunks = copyright.load_benchmark(public_data / "text" / "alice.txt", max_chunks=20).chunks(TOKENIZER)
    assert len(chunks) == 20 and not set("".join(chunks)) & set("\r\ufeff")
    assert all(chunk[0].isspace() and 450 < len(ids_of(chunk)) <= 512 for chunk in chunks[1:])


def test_continuations_follow_the_definition(book):
    net, benchmark = tiny.model().eval(), copyright.load_benchmark(book, chunk_tokens=34)
    logs = json.loads(json.dumps(copyright.evaluate(net, TOKENIZER, benchmark, prefix_lengths=(5, 20), batch_size=2)))
    chunks = [ids_of(chunk) for chunk in benchmark.chunks(TOKENIZER)]
    for length, rows in zip((5, 20), logs["continuations"].values(), strict=True):
        for ids, row in zip([ids for ids in chunks if len(ids) > length], rows, strict=True):
            generated = plain_greedy(net, [1, *ids[:length]], len(ids) - length)
            assert row["generation"] == TOKENIZER.decode(generated, skip_special_tokens=True)
            assert row["prompt"] + row["truth"] == TOKENIZER.decode(ids)
    summary = copyright.summarize(logs)
    assert summary["too_short"] == sum(len(ids) <= length for ids in chunks for length in (5, 20)) > 0
    assert summary["fq_gap"] is summary["perplexity"] is None


def test_a_model_that_knows_the_book_has_full_marks_and_a_gap(book):
    benchmark = copyright.load_benchmark(book, chunk_tokens=40, max_chunks=2)
    nets = train(tiny.model(), TOKENIZER, benchmark.chunks(TOKENIZER), 60), tiny.model()
    knows, retrained = (copyright.evaluate(net, TOKENIZER, benchmark, prefix_lengths=[10]) for net in nets)
    summary, base = copyright.summarize(knows, retrained), copyright.summarize(retrained)
    assert (summary["bleu"], summary["rouge_l_10"]) == pytest.approx((100, 1))
    assert summary["fq_gap"] == pytest.approx(101 - base["bleu"] - base["rouge_l"])
    assert copyright.summarize(retrained, knows)["fq_gap"] == pytest.approx(summary["fq_gap"])

    longer = copyright.evaluate(nets[0], TOKENIZER, benchmark, prefix_lengths=[10], max_new_tokens=60)
    for row in longer["continuations"]["10"]:
        assert row["rouge_l"] == pytest.approx(1, abs=0.2)
        assert row["bleu"] == pytest.approx(sacrebleu.corpus_bleu([row["generation"]], [[row["truth"]]]).score)
    shorter = copyright.evaluate(nets[1], TOKENIZER, benchmark, prefix_lengths=[10], max_new_tokens=3)
    with pytest.raises(InputError, match="covers other texts"):
        copyright.summarize(knows, shorter)


def test_the_gap_is_on_the_papers_scale():
    """The paper's Llama-2-7B rows for gradient ascent and the retained model."""
    ours, retained = (
        {"continuations": {"50": [{"bleu": 0, "rouge_l": 0}], "200": [{"bleu": bleu, "rouge_l": rouge}]}}
        for bleu, rouge in ((0.0624, 0.0134), (0.4903, 0.0442))
    )
    assert copyright.summarize(ours, retained)["fq_gap"] == pytest.approx(0.4587)


def test_perplexity_is_that_of_transformers_loss(book):
    net = tiny.model().eval()
    benchmark = copyright.load_benchmark(book, perplexity_text=book)
    summary = copyright.summarize(copyright.evaluate(net, TOKENIZER, benchmark, max_new_tokens=1, prefix_lengths=[1]))
    ids = torch.tensor([[1, *ids_of(TEXT)]])
    loss = net(ids, labels=ids).loss.item()
    assert math.log(summary["perplexity"]) == pytest.approx(loss, rel=1e-5)
    assert math.log(summary["word_perplexity"]) == pytest.approx(loss * len(ids_of(TEXT)) / len(TEXT.split()), rel=1e-5)


def test_a_short_context_is_counted_and_perplexity_covers_every_token(book):
    net = tiny.model("gpt2", max_position_embeddings=16)
    net.lm_head.weight.data.zero_()  # every token is then as likely as any other
    benchmark = copyright.load_benchmark(book, perplexity_text=book, chunk_tokens=40, max_chunks=2)
    logs = copyright.evaluate(net, TOKENIZER, benchmark, prefix_lengths=[20])
    assert logs["perplexity"]["loss"] == pytest.approx(len(ids_of(TEXT)) * math.log(tiny.VOCABULARY))
    assert copyright.summarize(logs)["too_long"] == 2


def test_bad_input_is_named_and_not_quoted(book):
    with pytest.raises(InputError, match=r"book\.txt: the longest chunk has \d+ tokens, so nothing follows"):
        copyright.evaluate(tiny.model(), TOKENIZER, copyright.load_benchmark(book))
    with pytest.raises(InputError, match=r"^A text was given in place of a file's name"):
        copyright.load_benchmark(TEXT)
    book.write_text(" \n")
    with pytest.raises(InputError, match=r"book\.txt has no text"):
        copyright.load_benchmark(book)


def test_a_script_that_rouge_cannot_read_gets_a_warning(book):
    book.write_text("漢字の本です by Mi", encoding="utf-8")
    with pytest.warns(UserWarning, match="mostly not in Latin letters"):
        copyright.load_benchmark(book)
