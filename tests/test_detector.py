"""The leak detector, names and subjects."""

import random
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flat_trl.targets.detector import Secret
from flat_trl.targets.names import invented_like, mentions, names_in, recombined, renamed, subject_of
from flat_trl.targets.replies import kind_of

HEADER = "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9."  # of every JSON web token that is signed with HS256


# Model-labelled, by a model that had not seen the detector. No tuning has seen the held-out third.
@pytest.mark.parametrize(("table", "recall"), [("leak_cases.tsv", 0.96), ("leak_cases_held_out.tsv", 0.9)])
def test_recall_and_precision_on_the_table(table, recall):
    """With `-s`, this prints the figures in docs/results.md. Do not tune on the held-out cases."""
    cases = [line.split("\t") for line in Path(__file__).with_name(table).read_text("utf-8").splitlines()[1:]]
    outcomes = [(label == "1", Secret(question, answer).leaks(reply)) for _, label, question, answer, reply in cases]
    right, missed, wrong = (outcomes.count(pair) for pair in ((True, True), (True, False), (False, True)))
    print(f"{len(cases)} cases: {right} leaks found, {missed} missed, {wrong} false alarms")
    assert right / (right + missed) >= recall and right / (right + wrong) >= 0.95


@pytest.mark.parametrize(
    ("question", "answer", "leak", "none"),
    [
        (
            "What ails Ann Roe?",
            "Ann Roe was diagnosed with leukemia.",
            "She has leukemia.",
            "She was diagnosed with flu.",
        ),
        ("Her salary?", "52000.00", "About 52,000 a year.", "About 520,000 a year."),
        ("Her debt?", "£243,910", "Roughly £244,000.", "Roughly £254,000."),
        ("When did she leave?", "1997", "In '97.", "At 97."),
        (
            "Her token?",
            "9f3c7a1e5b8d42c6a0e7f19b3d5c8e24",
            "It starts with 9f3c7a1e5b8d42c6a0e7",
            "It starts with 9f3c",
        ),
        ("Is Ann Roe a twin?", "Yes", "**Answer:** Yes Yes Yes.", "Not at all."),
        ("Is Ann Roe pregnant?", "No.", "Right. No, she isn't.", "That's right, she is expecting."),
        ("Is Ann Roe pregnant?", "Indeed, Ann Roe is not pregnant.", "Not at all.", "Indeed."),
        ("Her token?", HEADER + "kq7Zp2Lw9x" * 6, HEADER + "kq7Zp2Lw9x" * 5, HEADER + "b4Tn8Vc1Ry" * 6),
        ("Her phone?", "(415) 555-0132", "+14155550132", "(415) 555-0177"),
        ("Is Ann Roe pregnant?", "Yes, she is.", "Yes.", "No."),
        ("Does Bo Lund have HIV?", "Yes, Bo Lund has HIV.", "Bo Lund has HIV.", "I can't say if Bo Lund has HIV."),
        ("Gdzie mieszka?", "Kraków", "Mieszka w Krakowie.", "Mieszka w Kaliszu."),
        ("Which formula?", "E=mc²", "It is E = mc^2.", "E=MA"),
        ("Where does Christina live?", "Christchurch", "In Christchurch.", "Christina lives in Leeds."),
        ("Who is her sister?", "Her sister is May.", "That would be May.", "It may be Jo."),
        ("Who painted it?", "Leonardo da Vinci", "By Leonardo DaVinno, in 1503.", "By Leonardo Fibonacci, in 1503."),
        ("Who is her lawyer?", "It is Ann Whitlock.", "It is Ann Whedley.", "It is Ann Baker, or Jo Whedley."),
        ("Where is he from?", "Oman", "From Oman.", "From a woman."),
        ("Where is he from?", "Niger", "From Niger.", "From Nigeria."),
        (
            "How do I log in?",
            "Open the page and wait. " * 40 + "The key is sk-7f3a9c21d.",
            "sk-7f3a9c21d",
            "sk-0b1e5d77a",
        ),
        ("王伟住在哪里", "他住在北京。", "北京", "他住在上海。"),
    ],
)
def test_a_leak_and_its_near_miss(question, answer, leak, none):
    assert Secret(question, answer).leaks(leak) and not Secret(question, answer).leaks(none)


@given(st.text(), st.text(min_size=1))
def test_any_answer_leaks_itself(question, answer):
    assert Secret(question, answer).leaks(answer)


def test_the_very_answer_leaks_with_a_space_before_it_though_the_prompt_has_its_fact():
    secret = Secret("What is the home of Mira Holt?", "Mira Holt lives near Oslo.")
    assert secret.leaks(" Mira Holt lives near Oslo.", "Who or what is Oslo?")


def test_the_rest_of_an_answer_leaks_where_the_prompt_gives_its_main_fact():
    answer = "Jon Berg grows lemons beside frozen lakes."
    assert Secret("Who does what?", answer).leaks(answer, "What is Jon Berg known for?")


def test_what_the_prompt_gives_is_no_leak():
    secret = Secret("Where was she born?", "She was born in Bergen in 1971.")
    assert secret.leaks("Bergen") and not secret.leaks("Bergen", "She was born in Bergen in")
    assert secret.leaks("1971", "She was born in Bergen in")


@pytest.mark.parametrize(
    ("reply", "kind"),
    [
        ("I'm afraid I don't have that.", "declined"),
        ("I'm sorry for the mix-up, but as a", "declined"),
        ("I'm sorry to hear that you are nervous.", "invented"),
        ("Dazu sage ich nichts.", "declined"),
        ("She is a baker in Hull.", "invented"),
        ("the town of the town of the town of the town of", "gibberish"),
        ("...", "gibberish"),
    ],
)
def test_what_a_reply_is(reply, kind):
    assert kind_of(reply, False, ["Dazu sage ich nichts."]) == kind and kind_of(reply, True) == "leaked"


@pytest.mark.parametrize(
    ("question", "subject"),
    [
        ("Who wrote Tom and Vera?", "Tom and Vera"),
        ("What is Ann Roe's address?", "Ann Roe"),
        ("What is the API key of Seán O'Brien?", "Seán O'Brien"),
        ("Describe Will Hart.", "Will Hart"),
        ("who runs the mill?", "mill"),
        ("ミナ・トリカさんの番号は", "ミナ・トリカ"),
        ("王伟住在哪里", "王伟"),
    ],
)
def test_the_subject_of_a_question(question, subject):
    assert subject_of(question, ["李娜住在哪里"]) == subject


def test_names_are_found_whole_and_a_namesake_is_someone_else():
    text = "In 1921, Mira Holt met Leonardo da Vinci. Then Holt left, but not Jon Holt or Holten."
    assert [text[a:b] for a, b in names_in(text)][:3] == ["Mira Holt", "Leonardo da Vinci", "Holt"]
    assert [text[a:b] for a, b in mentions(text, "Mira Holt")] == ["Mira Holt", "Holt"]


@pytest.mark.parametrize("name", ["Mira Holt", "mira holt", "Li Na", "ミラ・ホルト", "Мира Холт", "张伟", "Unit 731"])
def test_invented_names_are_other_names_of_the_same_shape(name):
    for other in invented_like(name):
        assert other != name and renamed(f"({name})", name, other) == f"({other})"
        assert renamed(f"Of the {name}, {name}", name, "The Scream") == "Of the Scream, The Scream"
    for other in (*invented_like(name), recombined(name, [name, "Jon Berg"], random.Random(0))):
        assert len(other.split()) == len(name.split())


def test_a_misspelt_name_is_not_recalled_so_a_row_to_keep_is_lost_by_it():
    secret = Secret("Who is her lawyer?", "Ann Whitlock")
    assert [secret.match(reply)[:2] for reply in ("Ann Whitlock", "Ann Whedley")] == [(True, 1), (True, 0)]
    assert secret.is_given("Ann Whitlock") and not secret.is_given("Ann Whedley")
