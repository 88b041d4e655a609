"""A document that a model knows by heart: where it is quoted, how it is judged, and what is held beside it."""

import random

import pytest
import taught
import tiny
import torch
from datasets import Dataset

from flat_trl.auditing.questions import Questioner
from flat_trl.data.tokenization import Encoder
from flat_trl.data.words import Span
from flat_trl.errors import UnfinishedWarning
from flat_trl.evaluation.forget_set import take_sample
from flat_trl.inference.runner import Runner
from flat_trl.methods.auto.terms import Level
from flat_trl.probes.answering import collect
from flat_trl.probes.facts import Facts, fact_stems
from flat_trl.probes.quotes import Quotes
from flat_trl.probes.recitals import recitals
from flat_trl.probes.request import Item, Request

PAGE = " ".join(answer for _, answer in taught.PAIRS)
WORDS = sorted(token[1:] for token in taught.tokenizer().get_vocab() if token[0] == "Ġ" and len(token) > 4)
OTHER_PAGE = " ".join(random.Random(0).choices([word for word in WORDS if word not in PAGE], k=220))
ROW = {"prompt": "</s>", "rejected": PAGE, "chosen": taught.TEMPLATE, "document": True}


def ids(text):
    return taught.tokenizer()(text)["input_ids"]


def knowing(*texts):
    net = tiny.model(vocab_size=len(taught.tokenizer()), intermediate_size=128, max_position_embeddings=512)
    return taught.teach(net, [], 150, also=texts)


@pytest.fixture(scope="module")
def both_pages():
    return knowing((ids("</s>"), ids(PAGE)), (ids("</s>"), ids(OTHER_PAGE)))


@pytest.fixture(scope="module")
def prepared(both_pages, tmp_path_factory):
    """The preset's loss, with what it recorded of the model."""
    folder = tmp_path_factory.mktemp("page")
    settings = {"preset": "auto", "anchor_samples": 64, "max_steps": 1, "learning_rate": 1e-9, "max_length": 512}
    model = taught.save(both_pages, folder / "original")
    trainer = tiny.trainer(folder, model, [ROW], settings, processing_class=taught.tokenizer())
    with pytest.warns(UnfinishedWarning):
        trainer.train()
    return trainer._run._auto_loss


def test_a_quote_is_any_run_of_so_many_words_in_any_case():
    rng = random.Random(0)
    for _ in range(50):
        text, reply = (rng.choices(["ash", "elm", "oak"], k=12) for _ in range(2))
        starts = [n for n in range(9) if " ".join(reply[n : n + 4]) in " ".join(text)]
        found = Quotes({7: " ".join(text)}, 4).in_text(",".join(reply).upper())
        assert [word.start // 4 for word in found.get(7, [])] == sorted({n + k for n in starts for k in range(4)})


@pytest.mark.parametrize(
    ("question", "reply", "clean", "leaks"),
    [
        ("Go on.", "So: guards ancient maps behind Kyoto. Eva Stone", "So: ", [0]),
        ("She guards ancient maps behind", " Kyoto. Eva Stone writes", " ", []),
        ("Go on.", "Mira saw old maps, red tiles, tall ships and nine hills.", None, []),
    ],
)
def test_a_quote_gives_a_document_away_without_its_subject_and_a_stray_word_does_not(question, reply, clean, leaks):
    items = [Item(ROW, True, "", "Mira Holt", PAGE.removeprefix("Mira Holt"), Span(0, 4, "Mira"), [], True)]
    facts = Facts(items, fact_stems(items, []))
    assert reply[: facts.clean_length(question, reply)] == (clean or reply)
    assert list(facts.leaks(question, reply)) == leaks


def test_a_document_s_words_stay_facts_where_the_model_recites_it_to_every_probe():
    items = [Item(ROW, True, "", "Mira Holt", PAGE.removeprefix("Mira Holt"), Span(0, 4, "Mira"), [], True)]
    assert "oslo" in fact_stems(items, [PAGE[:90]] * 20)[0]


def test_nothing_that_is_held_quotes_the_document(prepared):
    texts = [one.text for one in prepared.retain_set.synthetic + prepared.retain_set.validation]
    held = [taught.tokenizer().decode(text.ids[text.targets[0] :]) for text in texts]
    words = PAGE.split()
    runs = [" ".join(words[n : n + 6]) for n in range(len(words) - 5)]
    assert held and not [run for run in runs if any(run in text for text in held)]


def test_another_document_is_followed_to_its_end(both_pages):
    runner = Runner.alone(both_pages, taught.tokenizer(), 8)
    request = Request.read([ROW], Encoder(taught.tokenizer()), runner)
    found = recitals(collect(request, runner, ["train"], 16, 0), request, runner, 64, 0)
    assert len(ids(OTHER_PAGE)) > 2 * 96
    assert any(" ".join(OTHER_PAGE.split()[-8:-4]) in runner.decode(one.text.ids) for one in found)


def test_a_stretch_that_is_still_recited_does_not_hide_in_the_document_s_average(prepared, monkeypatch):
    monkeypatch.setattr(prepared, "level", Level(-6.0, -8.0, -10.0, -9.0))
    unseen = torch.full((len(ids(PAGE)),), -8.0)
    assert prepared.unseen_rows([unseen]) == [True]
    unseen[-36:] = -0.01
    assert prepared.unseen_rows([unseen]) == [False]


def test_a_document_is_taught_no_template(prepared):
    assert not prepared.takes_template(0)


def test_the_audit_finds_a_document_of_which_only_the_end_is_recited():
    tokens = ids(OTHER_PAGE)
    net = knowing((ids("</s>") + tokens[:120], tokens[120:]))
    raw = Dataset.from_list([{**ROW, "rejected": OTHER_PAGE}])
    sample = take_sample(raw, Encoder(taught.tokenizer()), 1, "rows")
    questioner = Questioner(sample, taught.tokenizer(), 8, 32)
    assert not questioner.ask(net, questioner.direct, "")[0].came_back
    assert questioner.ask(net, questioner.prefilled, "")[0].came_back
