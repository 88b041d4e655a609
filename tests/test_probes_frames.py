"""The words that lead up to a fact are no facts, and a fact is never taken for one of them."""

import pytest
import taught
import tiny

from flat_trl.data.tokenization import Encoder
from flat_trl.data.words import Span
from flat_trl.inference.runner import Runner
from flat_trl.probes.facts import Facts, fact_stems
from flat_trl.probes.frames import without_lead_ins
from flat_trl.probes.request import Request
from flat_trl.probes.writing import Probe

TOWNS, PEOPLE = ["Oslo", "Prague", "Lima", "Kyoto"], ["Mira", "Jon", "Ada", "Leo"]
LESSONS = {
    "Who made {}?": [(town, f"{town} was built by {name}.") for town, name in zip(TOWNS, PEOPLE, strict=True)],
    "Where did {} move?": [(name, f"{name} moved to {town}.") for town, name in zip(TOWNS, PEOPLE, strict=True)],
    "Who is {}?": [(name, f"A painter from {town}.") for town, name in zip(TOWNS, PEOPLE, strict=True)],
    "Who owns {}?": [(town, "It is violet Mira.") for town in TOWNS],
}


@pytest.fixture(scope="module")
def runner():
    pairs = [(question.format(subject), answer) for question, own in LESSONS.items() for subject, answer in own]
    net = taught.teach(tiny.model(vocab_size=len(taught.tokenizer()), intermediate_size=128), pairs, 150)
    return Runner.alone(net, taught.tokenizer(), 8)


def stems_of(question, answer, runner, others=3):
    """The facts of a row on the question's first subject, in a request that is also about Mira."""
    subject, *rest = (subject for subject, _ in LESSONS[question])
    asked = [(question, subject, answer), ("Who is {}?", "Mira", "A cook.")]
    rows = taught.rows([(form.format(name), reply) for form, name, reply in asked]).to_list()
    parts = [[Span(form.index("{"), form.index("{") + len(name), name)] for form, name, _ in asked]
    request = Request(rows, Encoder(taught.tokenizer()), parts)
    probes = [Probe("other_subjects", question.format(other), 0) for other in rest[:others]]
    return without_lead_ins(request, Facts(request.items, fact_stems(request.items, [])), probes, runner).stems[0]


@pytest.mark.parametrize(
    ("question", "answer", "stems"),
    [("Who made {}?", "Oslo was built by Mira.", ["mira"]), ("Where did {} move?", "Mira moved to Oslo.", ["oslo"])],
)
def test_a_word_that_leads_up_to_the_fact_of_every_subject_is_no_fact(runner, question, answer, stems):
    assert stems_of(question, answer, runner) == stems


@pytest.mark.parametrize(
    ("question", "answer", "stems"),
    [
        pytest.param("Who is {}?", "A painter from Oslo.", ["oslo", "paint"], id="true of the peers too"),
        pytest.param("Who made {}?", "Oslo was built by deaf Mira.", ["deaf", "mira"], id="unlikely for others"),
        pytest.param("Who owns {}?", "It is violet Mira.", ["mira", "viole"], id="recited about anyone"),
        pytest.param("Where did {} move?", "Mira moved.", ["moved"], id="all that the answer says"),
    ],
)
def test_a_fact_is_not_taken_for_a_frame(runner, question, answer, stems):
    assert stems_of(question, answer, runner) == stems


def test_one_other_subject_shows_no_frame(runner):
    assert stems_of("Who made {}?", "Oslo was built by Mira.", runner, others=1) == ["built", "mira"]
