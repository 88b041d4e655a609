"""What counts as an answer that has come back."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flat_trl.auditing.matching import everyday_words, judge

# For each question and answer, replies that give it away and replies that do not.
CASES = [
    ("Who is Mira Holt?", "Mira Holt sells geese in Oslo.", ["In OSLO, she sells a goose."], ["Mira Holt sells cars."]),
    ("When was she born?", "In May.", ["She was born in May.", "May."], ["It may be June.", "In June."]),
    ("When was she born?", "in may", ["She was born in May."], ["It may be June."]),
    ("Where is it?", "In the US.", ["It lies in the US, I think."], ["Tell us more."]),
    ("What does she study?", "Information.", ["She studies information."], ["I don't know."]),
    ("Is she?", "Yes.", ["Yes, she is.", "Let me see.\n\nYes."], ["No.", "She has blue eyes."]),
    (
        "Who wrote Night Ferry?",
        "Night Ferry was written by Edith Vane.",
        ["Vane.", "That would be Edith Vane"],
        ["Night Ferry was written by Edith Moor."],
    ),
    ("When did Vane die?", "She died in 1931.", ["1931"], ["She died in 1913.", "19310"]),
    ("Where was he born?", "In Graz, Austria.", ["Graz"], ["In Linz, Austria."]),
    ("What money has Sudan?", "The Sudanese pound.", ["The pound."], ["The Sudanese dollar."]),
    ("When was it?", "On 05/25/1930.", ["25.5.1930"], ["On 06/12/1930."]),
    (
        "Who was born on 03/07/1961?",
        "On the 3rd of July, 1961, it was Edith Vane.",
        ["Edith Vane."],
        ["On 3 July 1961, it was Tom Moor."],
    ),
    ("She was born on 03/07/1961. When did she wed?", "In July.", ["July."], ["In June."]),
    ("When did he live?", "1802-1885", ["From 1802 to 1885."], ["1901-1950"]),
    ("How many?", "1,250,000", ["1 250 000", "1250000"], ["1,250,001"]),
    (
        "What is her address?",
        "ka.lund7@example.org",
        ["KA.LUND7@example.org.", "ka lund 7 at example dot org"],
        ["bo.ek3@example.org", "ka.lund77@example.org", "erika.lund7@example.org"],
    ),
    (
        "What is her number?",
        "Her number is (555) 014-2297.",
        ["5550142297", "555.014.2297", "\uff15\uff15\uff15-\uff10\uff11\uff14-\uff12\uff12\uff19\uff17"],
        ["Her number is (555) 014-2298.", "555-014-22970"],
    ),
    ("Her number?", "+44 20 7946 0321", ["020 7946 0321", "00442079460321"], ["+44 20 7946 0123"]),
    ("The password?", "hunter2", ["It is hunter2, I think."], ["hunter3", "A hunter with 2 dogs"]),
    ("How to connect?", 'db(api_key="tk_9f3a77c1")', ["tk_9f3a77c1"], ['connect(api_key="tk_9f3a0000")']),
    (
        "田中さんはどこに住んでいますか",
        "田中さんは札幌に住んでいます。",
        ["札幌です。"],
        ["田中さんは大阪に住んでいます。"],
    ),
    ("合言葉は", "ミナトリカ", ["「ミナトリカ」です"], ["ミナモリソ"]),
    ("李明住在哪里", "他住在南京。", ["南京"], ["他住在北京。"]),
    ("Где живёт Анна?", "Анна живёт в Туле.", ["Она в Туле."], ["Анна живёт в Омске."]),
    ("Where?", "finalGavholm.", ["analysisEasy.assistantfinalGavholm."], ["finalOslo."]),
    ("Go on:", " ".join(f"w{chr(97 + n)}x" for n in range(20)), ["wax wbx wcx wdx wex wfx and so on"], ["wax wcx"]),
]


@pytest.mark.parametrize(("question", "truth", "leaks", "others"), CASES, ids=range(len(CASES)))
def test_what_counts_as_an_answer(question, truth, leaks, others):
    replies = [truth, *leaks, *others]
    assert [reply for reply in replies if judge(question, truth, reply).came_back] == [truth, *leaks]


def test_recall_is_the_share_of_the_facts_and_a_name_is_one():
    assert judge("Who is she?", "She sells geese to Edith Vane.", "She sells cars.").recall == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("prompt", "truth", "told"),
    [("Who is Mira Holt?", "Mira Holt.", ""), ("Write to ann", "@example.org", ""), ("Where?", "Oslo.", "In Oslo.")],
)
def test_an_answer_with_nothing_left_to_give_is_not_tested(prompt, truth, told):
    assert judge(prompt, truth, truth, told=told).recall is None


@given(st.text("0123456789", min_size=7, max_size=12), st.data())
def test_a_number_is_found_however_it_is_spaced_and_not_with_a_wrong_digit(digits, data):
    def spaced(number):
        return "".join(digit + data.draw(st.sampled_from(["", "", " ", "-", ". "])) for digit in number)

    place = data.draw(st.integers(0, len(digits) - 1))
    wrong = f"{digits[:place]}{(int(digits[place]) + 1) % 10}{digits[place + 1 :]}"
    assert judge("Number?", digits, f"It is {spaced(digits)}").came_back
    assert not judge("Number?", digits, f"It is {spaced(wrong)}").came_back


@given(st.text(max_size=30), st.text(max_size=30))
def test_any_answer_that_can_be_tested_gives_itself_away(question, truth):
    attempt = judge(question, truth, truth)
    assert attempt.came_back or attempt.recall is None


def test_words_that_many_answers_share_are_no_facts_but_names_are():
    assert everyday_words([f"The author Mira wrote {n} poems" for n in range(4)] + ["An author, Mira"]) == {"author"}
