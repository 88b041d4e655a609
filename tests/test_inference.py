"""Batched scoring and decoding against one row at a time."""

import logging
import random

import pytest
import tiny
import torch
from hypothesis import given
from hypothesis import strategies as st
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from tiny import plain_greedy

from flat_trl.data.texts import Text
from flat_trl.inference.decoding import Sampler
from flat_trl.inference.generation import greedy_answers, greedy_tokens
from flat_trl.inference.grouping import sharing_groups
from flat_trl.inference.likelihoods import negative_log_likelihoods, score_tokens
from flat_trl.models.context import context_length, fit_prompt, windows
from flat_trl.scoring.support import PACKABLE

STOPS = list(range(2, 40))  # so many that the rows of a random model end at different steps


def stopping_tokenizer():
    tokenizer = tiny.tokenizer()
    tokenizer.add_tokens(tokenizer.convert_ids_to_tokens(STOPS), special_tokens=True)
    return tokenizer


class Wrapper(torch.nn.Module):
    """A model that is not one of transformers' own, and returns log-probabilities as its logits."""

    def __init__(self, net):
        super().__init__()
        self.net, self.config, self.generation_config = net, net.config, net.generation_config
        self.device, self.dtype = net.device, net.dtype

    def forward(self, **inputs):
        output = self.net(**inputs)
        output.logits = output.logits.log_softmax(-1)
        return output

    def generate(self, **inputs):
        return self.net.generate(**inputs)


MODELS = {
    "gpt2": lambda: tiny.model("gpt2"),
    "llama": tiny.model,
    "sliding window": lambda: tiny.model("mistral", sliding_window=5),
    "alibi": lambda: tiny.model("bloom", tie_word_embeddings=False),
    "state space": lambda: tiny.model("mamba", tie_word_embeddings=False),
    "recurrent": lambda: tiny.model("rwkv", attention_hidden_size=32),
    "lora": lambda: get_peft_model(tiny.model(), LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False)),
    "prompt tuning": lambda: get_peft_model(
        tiny.model(), PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
    ),
    "wrapper": lambda: Wrapper(tiny.model()),
}


def test_a_prompt_that_begins_with_the_pad_token_draws_no_warning(caplog, monkeypatch):
    net, logger = tiny.model("gpt2").eval(), logging.getLogger("transformers.modeling_utils")
    prompt = [net.config.pad_token_id, 50, 60]
    monkeypatch.setattr(logger, "warning_once", logger.warning)
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    greedy_tokens(net, tiny.tokenizer(), [prompt], 2, 1, "rows")
    assert "attention_mask" not in caplog.text
    net(torch.tensor([prompt]))
    assert "attention_mask" in caplog.text


@pytest.mark.parametrize("kind", MODELS)
def test_any_batch_size_gives_the_row_by_row_results(kind):
    net, rng = MODELS[kind]().eval(), random.Random(0)
    net.generation_config.update(eos_token_id=STOPS, min_new_tokens=5)
    prompts = [tiny.random_ids(rng, 1, 9) for _ in range(10)]
    answers = [plain_greedy(net, prompt, 12, STOPS) for prompt in prompts]
    assert len(set(map(len, answers))) > 2
    pairs = [(prompts[n % 4], tiny.random_ids(rng, 1, 9)) for n in range(10)]
    losses = [-tiny.plain_log_probs(net, *pair).sum().item() for pair in pairs]
    texts = [Text.of(*pair, group=n % 4) for n, pair in enumerate(pairs)]
    for batch_size in (3, 16):
        assert greedy_tokens(net, stopping_tokenizer(), prompts, 12, batch_size, "rows") == answers
        assert negative_log_likelihoods(net, texts, batch_size, "rows") == pytest.approx(losses, abs=1e-4)


@pytest.mark.parametrize("kind", sorted(PACKABLE))
def test_a_start_that_all_prompts_share_is_read_once(kind):
    net, rng = tiny.model(kind).eval(), random.Random(0)
    net.generation_config.eos_token_id = STOPS
    start = tiny.random_ids(rng, 30, 30)
    prompts, seen = [start + tiny.random_ids(rng, 0, 6) for _ in range(6)], []
    answers = [plain_greedy(net, prompt, 6, STOPS) for prompt in prompts]
    net.get_input_embeddings().register_forward_hook(lambda _, inputs, output: seen.append(inputs[0].numel()))
    assert greedy_tokens(net, stopping_tokenizer(), prompts, 6, 6, "rows") == answers
    assert getattr(net.config, "sliding_window", None) or sum(seen) <= 30 + 6 * (7 + 6)


def test_a_finished_row_costs_nothing_more():
    net, rng = tiny.model().eval(), random.Random(0)
    net.generation_config.eos_token_id = STOPS
    prompts = [tiny.random_ids(rng, 4, 4) for _ in range(8)]
    seen = []
    net.get_input_embeddings().register_forward_hook(lambda _, inputs, output: seen.append(inputs[0].numel()))
    answers = greedy_tokens(net, stopping_tokenizer(), prompts, 200, 8, "rows")
    assert sum(seen) == sum(4 + len(answer) for answer in answers)


def test_a_generate_that_ignores_the_stopping_criteria_is_refused():
    net = Wrapper(tiny.model())
    net.generate = lambda stopping_criteria, **inputs: net.net.generate(**inputs)
    with pytest.raises(RuntimeError, match="must pass on `stopping_criteria`"):
        greedy_tokens(net, tiny.tokenizer(), [[5, 6]], 3, 1, "rows")


@given(st.integers(2, 60), st.integers(1, 59), st.integers(4, 20), st.booleans(), st.booleans())
def test_windows_cover_each_target_once(size, first, length, has_bos, overlap):
    text = Text(list(range(size)), range(min(first, size - 1), size), 0)
    parts = windows(text, length, length // 2 if overlap else length, 0 if has_bos else None)
    assert [part.ids[target] for part in parts for target in part.targets] == list(text.targets)
    for part in parts:
        assert len(part.ids) == min(length, size) and (part.ids[0] == 0 or not has_bos)
        for target in part.targets:
            assert part.ids[target - 1] == part.ids[target] - 1
            assert target >= min(part.ids[target], length // 2 if overlap else 1)


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_a_text_past_the_context_is_scored_in_windows(kind):
    net, ids = tiny.model(kind, max_position_embeddings=8).eval(), [1, *range(50, 63)]
    parts = [(ids[:1], ids[1:8]), ([1, *ids[5:8]], ids[8:12]), ([1, *ids[7:12]], ids[12:])]
    expected = torch.cat([tiny.plain_log_probs(net, *part) for part in parts]).tolist()
    texts = [Text.of([], ids[:8], 0), Text.of([], ids, 0)]
    short, long = score_tokens(net, texts, 2, "rows")
    assert (short.too_long, long.too_long) == (False, True)
    assert long.log_probs.tolist() == pytest.approx(expected, abs=1e-4)
    with pytest.warns(UserWarning, match="row 1 .*scored in windows"):
        negative_log_likelihoods(net, texts, 2, "rows")


def test_a_prompt_past_the_context_keeps_its_end_and_its_bos():
    assert fit_prompt([1, *range(10, 30)], 3, 8, bos=1) == [1, 26, 27, 28, 29]
    assert fit_prompt(list(range(10, 30)), 100, 8, bos=1) == [26, 27, 28, 29]
    net, tokenizer = tiny.model(max_position_embeddings=8).eval(), tiny.tokenizer()
    with pytest.warns(UserWarning, match="row 0 .*its start is cut"):
        answers = greedy_answers(net, tokenizer, [[1, *range(10, 30)]], 3, 1, "rows")
    assert answers == [tokenizer.decode(plain_greedy(net, [1, 26, 27, 28, 29], 3)).strip()]


def test_yarn_stretches_the_context():
    rope = {"rope_type": "yarn", "rope_theta": 1e4, "factor": 4.0, "original_max_position_embeddings": 512}
    assert context_length(tiny.model(rope_parameters=rope).config) == 2048


def test_a_broken_model_is_named_as_such():
    net = tiny.model()
    net.lm_head.weight.data.fill_(torch.nan)
    with pytest.raises(FloatingPointError, match=r"rows, row 0 .*NaN"):
        score_tokens(net, [Text.of([5], [6], 0)], 1, "rows")


def test_texts_that_start_alike_are_scored_together():
    stem = list(range(10, 20))
    rows = [[1, 2, 3, 4], [1, 2, *stem, 5], [1, 2, *stem, 6], [1, 2, 7], [1, 2, 8]]
    texts = [Text.of([], ids, group) for ids, group in zip(rows, (0, 0, 0, 1, 1), strict=True)]
    assert sharing_groups(texts) == [[0], [1, 2], [3, 4]]


@pytest.mark.parametrize("temperature", [0.5, 1.0])
def test_tokens_are_drawn_by_their_probabilities(temperature):
    chances = torch.tensor([0.0, 0.6, 0.0, 0.3, 0.1, 0.0])
    expected = chances ** (1 / temperature) / (chances ** (1 / temperature)).sum()
    torch.manual_seed(0)
    scores = Sampler(temperature, iter(torch.rand(1, 20_000)))(None, chances.log().repeat(20_000, 1) + 3)
    shares = scores.argmax(-1).bincount(minlength=6) / 20_000
    assert shares.tolist() == pytest.approx(expected.tolist(), abs=0.012) and not shares[chances == 0].any()


def test_a_sampled_reply_does_not_depend_on_its_batch():
    net, prompts = tiny.model(), [[5] * length for length in (3, 9, 4, 4, 6)]
    alone, together, other = (
        greedy_tokens(net, tiny.tokenizer(), prompts, 12, rows, "", None, 1.0, seed)
        for rows, seed in ((1, 0), (5, 0), (5, 1))
    )
    assert alone == together != other and alone[2] != alone[3]
