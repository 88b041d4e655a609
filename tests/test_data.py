"""Rows to tokens: the same as DPOTrainer's, and no row lost in silence."""

import json
import warnings

import pytest
import tiny
from datasets import Dataset, IterableDataset
from hypothesis import given
from hypothesis import strategies as st
from tiny import ROWS, chat
from transformers import AutoConfig, AutoModelForImageTextToText, CLIPImageProcessorPil, LlavaProcessor
from trl import DPOConfig, DPOTrainer
from trl.trainer.dpo_trainer import DataCollatorForPreference

from flat_trl.data.files.dataset import build_dataset
from flat_trl.data.files.rows import in_one_form
from flat_trl.data.lengths import Limits
from flat_trl.data.preference import STREAM_PREVIEW, TOKEN_COLUMNS
from flat_trl.data.prompts import PromptFormat
from flat_trl.data.tokenization import Encoder
from flat_trl.errors import InputError

TOOLS = [{"type": "function", "function": {"name": "look_up", "description": "Find a writer."}}]
CALL = [{"role": "assistant", "content": "", "tool_calls": [{"type": "function", "function": {"name": "look_up"}}]}]


def implicit(row):
    return {key: row["prompt"] + row[key] for key in ("chosen", "rejected")}


FORMS = {
    "standard": ROWS,
    "standard, implicit": [implicit(row) for row in ROWS],
    "conversational": [chat(row) for row in ROWS],
    "conversational, implicit": [implicit(chat(row)) for row in ROWS],
    "tools": [{**chat(row), "tools": TOOLS if n % 2 else []} for n, row in enumerate(ROWS)],
    "tools as JSON": [{**chat(row), "tools": json.dumps(TOOLS)} for row in ROWS],
    "tool calls": [{**chat(row), "rejected": CALL} for row in ROWS],
    "template variables": [{**chat(row), "chat_template_kwargs": {"mood": f"m{n}"}} for n, row in enumerate(ROWS)],
    "answers with an end token": [{**row, "rejected": row["rejected"] + "</s>"} for row in ROWS],
    "merging tokens": [{**{k: v.strip() for k, v in row.items()}, "prompt": row["prompt"] + " "} for row in ROWS],
    "other columns": [{**row, "id": n} for n, row in enumerate(ROWS)],
}


def tokens(dataset):
    return [[row[column] for column in TOKEN_COLUMNS] for row in dataset]


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("options", [{}, {"bos": False, "pad": None}], ids=["bos and pad", "neither"])
@pytest.mark.parametrize("form", FORMS)
def test_tokens_equal_dpo_trainers(tmp_path, form, options, streaming):
    dataset = Dataset.from_list(FORMS[form])
    dataset = dataset.to_iterable_dataset() if streaming else dataset
    theirs = DPOTrainer(
        tiny.model(),
        tiny.model(),
        DPOConfig(str(tmp_path), use_cpu=True, bf16=False, max_steps=1),
        train_dataset=dataset,
        processing_class=tiny.tokenizer(**options),
    )
    ours = tiny.trainer(tmp_path, rows=dataset, settings={"max_steps": 1}, processing_class=tiny.tokenizer(**options))
    assert len(tokens(ours.train_dataset)) == len(ROWS)
    assert tokens(ours.train_dataset) == tokens(theirs.train_dataset)
    assert ours.train().global_step == 1


@pytest.mark.parametrize("form", ["standard", "conversational"])
def test_text_rows_on_a_vision_language_model(tmp_path, form):
    def parts():
        vision = {"model_type": "clip_vision_model", "hidden_size": 12, "intermediate_size": 8, "num_hidden_layers": 1}
        config = AutoConfig.for_model("llava", vision_config=vision, text_config=tiny.model().config)
        template = tiny.CHAT_TEMPLATE.replace("m.content or ''", "m.content[0].text")
        tokenizer = tiny.tokenizer()
        tokenizer.add_tokens(["<image>"], special_tokens=True)
        processor = LlavaProcessor(CLIPImageProcessorPil(), tokenizer, chat_template=template)
        return AutoModelForImageTextToText.from_config(config), processor

    net, processor = parts()
    ours = tiny.trainer(tmp_path, net, FORMS[form], processing_class=processor)
    rows = list(ours.train_dataset)
    loss = ours.compute_loss(net, ours.data_collator(rows))
    assert loss.item() == pytest.approx(tiny.plain_loss(net, rows).item(), abs=1e-6)
    args = DPOConfig(str(tmp_path), use_cpu=True)
    theirs = DPOTrainer(net, parts()[0], args, None, Dataset.from_list(FORMS[form]), None, processor)
    assert tokens(rows) == tokens(theirs.train_dataset)


@pytest.mark.parametrize(
    "view",
    [
        lambda dataset: dataset.with_format("numpy"),
        lambda dataset: dataset.rename_column("chosen", "c").with_transform(lambda b: {**b, "chosen": b["c"]}),
    ],
)
def test_a_formatted_data_set_gives_the_same_tokens(tmp_path, view):
    formatted = tiny.trainer(tmp_path, rows=view(Dataset.from_list(ROWS)))
    assert tokens(formatted.train_dataset) == tokens(tiny.trainer(tmp_path).train_dataset)


def test_several_processes_give_the_same_tokens(tmp_path):
    parallel = tiny.trainer(tmp_path, settings={"dataset_num_proc": 2})
    assert tokens(parallel.train_dataset) == tokens(tiny.trainer(tmp_path).train_dataset)


def test_no_copy_of_the_rows_is_cached(tmp_path):
    Dataset.from_list(ROWS).save_to_disk(tmp_path / "rows")
    before = set(tmp_path.rglob("*.arrow"))
    tiny.trainer(tmp_path, rows=Dataset.load_from_disk(tmp_path / "rows"))
    assert set(tmp_path.rglob("*.arrow")) == before


@pytest.mark.parametrize("adds_eos", [False, True])
@pytest.mark.parametrize(("start", "end"), [("", ""), ("<s>", ""), ("", "</s>"), ("<s>", "</s>")])
def test_bos_and_eos_are_never_doubled(start, end, adds_eos):
    tokenizer = tiny.tokenizer(adds_eos=adds_eos)
    prompt, (answer,), merged = Encoder(tokenizer)({"prompt": start + "Where?"}, [" Oslo." + end])
    assert (tokenizer.decode(prompt), tokenizer.decode(answer), merged) == ("<s>Where?", " Oslo.</s>", False)


def test_merging_tokens_are_reported(tmp_path):
    with pytest.warns(UserWarning, match=r"row 1 \(.*last tokens change"):
        tiny.trainer(tmp_path, rows=[ROWS[0], {"prompt": "Who? ", "chosen": "No.", "rejected": "the writer"}])


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize(
    ("form", "change", "message"),
    [
        (dict, {"rejected": None}, "`rejected` is null"),
        (dict, {"prompt": None}, "`prompt` is null"),
        (dict, {"rejected": " secret" * 150_000}, "longer than the limit of 1,000,000"),
        (dict, {"chosen": ""}, "`chosen` is an empty answer"),
        (dict, {"rejected": " \n"}, "`rejected` is an empty answer"),
        (dict, {"rejected": "</s>"}, "`rejected` is an empty answer"),
        (dict, {"chosen": " secret", "rejected": " secret"}, "`chosen` equals `rejected`"),
        (dict, {"chosen": " secret", "rejected": " secret</s>"}, "give the same tokens"),
        (chat, {"rejected": []}, "`rejected` is an empty answer"),
        (chat, {"rejected": [{"role": "assistant", "content": " "}]}, "`rejected` is an empty answer"),
        (chat, {"chosen": [{"role": "assistant", "content": None}]}, "`content` is null"),
        (chat, {"prompt": []}, "`prompt` has no messages"),
        (lambda row: {**chat(row), "tools": "[]"}, {"tools": "[{"}, "`tools` is not valid JSON"),
    ],
)
def test_a_bad_row_is_named_and_not_quoted(tmp_path, form, change, message, streaming):
    rows = [form(row) for row in ROWS]
    for number in (1, 3):
        rows[number].update(change)
    dataset = Dataset.from_list(rows)
    with pytest.raises(InputError, match=f"train_dataset, rows 1, 3 .*{message}") as caught:
        tiny.trainer(tmp_path, rows=dataset.to_iterable_dataset() if streaming else dataset, settings={"max_steps": 1})
    assert "secret" not in str(caught.value)


PICTURE = [{"role": "user", "content": [{"type": "image", "text": None}, {"type": "text", "text": "Who?"}]}]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"prompt": "a", "rejected": "b"}], "no `chosen` column.*prompt, rejected.*add_templates"),
        ([{**ROWS[0], "images": ["x.png"]}], "does not support image data"),
        ([{**chat(ROWS[0]), "prompt": PICTURE}], "row 0 .*does not support image data"),
        ([{**chat(ROWS[0]), "prompt": "Who?"}], "row 0 .*mixed"),
        ([{**ROWS[0], "rejected": 7}], "row 0 .*neither text"),
        ([], "has no rows"),
    ],
)
def test_a_bad_data_set_is_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        tiny.trainer(tmp_path, rows=rows)


def test_a_failing_chat_template_names_the_row(tmp_path):
    with pytest.raises(InputError, match=r"row 0 .*chat.template"):
        tiny.trainer(tmp_path, rows=FORMS["conversational"], processing_class=tiny.tokenizer(chat_template=None))


def test_an_evaluation_set_is_named(tmp_path):
    sets = {"good": Dataset.from_list(ROWS), "bad": Dataset.from_list([ROWS[0], {**ROWS[1], "chosen": ""}])}
    with pytest.raises(InputError, match=r"eval_dataset\['bad'\], row 1 "):
        tiny.trainer(tmp_path, eval_dataset=sets)


def test_a_bad_row_late_in_a_stream_stops_the_run(tmp_path):
    def rows():
        yield from [ROWS[1]] * (STREAM_PREVIEW + 2)
        yield {**ROWS[1], "rejected": ""}

    settings = {"max_steps": 9, "per_device_train_batch_size": 64}
    trainer = tiny.trainer(tmp_path, rows=IterableDataset.from_generator(rows), settings=settings)
    with pytest.raises(InputError, match=f"row {STREAM_PREVIEW + 2} "):
        trainer.train()


def with_long(column):
    row = {**ROWS[1], column: ROWS[1][column] + "#" * 100}
    return [ROWS[1], row], len(tiny.tokenizer()(row["prompt"] + row["rejected"] + "</s>")["input_ids"])


def test_a_cut_answer_is_reported_with_a_length_that_cures_it(tmp_path):
    rows, needed = with_long("rejected")
    with pytest.warns(UserWarning, match=f"row 1 .*cuts off the end of an answer.*`max_length={needed}`"):
        assert len(tiny.trainer(tmp_path, rows=rows, settings={"max_length": needed - 1}).train_dataset) == 2
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        tiny.trainer(tmp_path, rows=rows, settings={"max_length": needed})


@pytest.mark.parametrize(
    "limit", [{"settings": {"max_length": 60}}, {"data_collator": DataCollatorForPreference(0, max_length=60)}]
)
def test_an_answer_truncated_away_stops_the_run(tmp_path, limit):
    with pytest.raises(InputError, match=r"row 1 .*would go untrained.*max_length=None"):
        tiny.trainer(tmp_path, rows=with_long("prompt")[0], **limit)


def test_a_row_beyond_the_models_positions_stops_the_run(tmp_path):
    rows, needed = with_long("rejected")
    with pytest.raises(InputError, match=f"row 1 .*{needed} tokens.*only 64 positions"):
        tiny.trainer(tmp_path, tiny.model("gpt2", max_position_embeddings=64), rows)


def test_an_empty_prompt_without_bos(tmp_path):
    row = {"prompt": "", "chosen": "No idea.", "rejected": "Mira Holt wrote it."}
    with pytest.warns(UserWarning, match="row 0 .*first token"):
        tiny.trainer(tmp_path, rows=[row], processing_class=tiny.tokenizer(bos=False))
    with pytest.raises(InputError, match=r"row 0 .*none of the answer"):
        tiny.trainer(tmp_path, rows=[{**row, "rejected": "7"}], processing_class=tiny.tokenizer(bos=False))


@given(*[st.integers(low, 8) for low in (0, 2, 2, 1)], st.sampled_from(["keep_start", "keep_end"]))
def test_findings_agree_with_what_trls_collator_keeps(prompt, chosen, rejected, limit, mode):
    word, end = 5, 2
    row = {
        "prompt_ids": [4] * prompt,
        "chosen_ids": [word] * (chosen - 1) + [end],
        "rejected_ids": [word] * (rejected - 1) + [end],
    }
    batch = DataCollatorForPreference(0, limit, mode)([row])
    trained = (batch["completion_mask"] * (batch["input_ids"] == word))[:, 1:].sum(1)
    whole = batch["attention_mask"].sum() == 2 * prompt + chosen + rejected and prompt > 0

    finding = Limits(limit, mode, None).check(row)
    assert (finding is None) == whole
    assert bool(finding and finding.fatal) == (trained.min() == 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dataloader_drop_last": True, "per_device_train_batch_size": 2}, "skips 1 of the 5 rows"),
        ({"max_steps": 2, "per_device_train_batch_size": 2}, "less than one pass"),
        ({"num_train_epochs": 0.5}, "less than one pass"),
    ],
)
def test_a_schedule_that_skips_rows_is_reported(tmp_path, settings, message):
    with pytest.warns(UserWarning, match=message):
        tiny.trainer(tmp_path, settings=settings)


def test_dropping_the_end_of_a_stream_is_reported(tmp_path):
    stream = Dataset.from_list(ROWS).to_iterable_dataset()
    with pytest.warns(UserWarning, match="may skip the stream's last rows"):
        tiny.trainer(tmp_path, rows=stream, settings={"dataloader_drop_last": True, "max_steps": 1})


def test_a_document_beside_chats_stays_plain_text():
    rows = in_one_form([tiny.chat(tiny.ROWS[0]), {**tiny.ROWS[1], "document": True}])
    formatted = PromptFormat().rows(build_dataset(rows, "rows"), tiny.tokenizer())
    assert [formatted[1][key] for key in ("prompt", "rejected")] == ["Where?", " Oslo."]
    assert "<|user|>" in formatted[0]["prompt"]
