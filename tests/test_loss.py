"""The loss and its gradients against a plain, unbatched statement of the formula."""

import random

import pytest
import tiny
import torch
from hypothesis import given
from hypothesis import strategies as st
from peft import IA3Config, LoraConfig, PrefixTuningConfig, PromptTuningConfig

from flat_trl.data.texts import Text
from flat_trl.methods.flat import flat_loss
from flat_trl.scoring import Scorer, layout, softmax
from flat_trl.scoring.support import LINEAR_HEAD, PACKABLE

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("divergence", "expected"), [("kl", 0.704837), ("tv", 0.259461), ("js", 0.452998), ("pearson", 0.9025)]
)
def test_reference_values(divergence, expected):
    assert flat_loss(torch.tensor([0.2]), torch.tensor([0.9]), divergence).item() == pytest.approx(expected, abs=1e-6)


@given(st.floats(0, 1), st.floats(0, 1), st.sampled_from(list(tiny.FORMULAS)))
def test_loss_pulls_the_template_up_and_the_answer_down(chosen, rejected, divergence):
    c, r = (torch.tensor(value, requires_grad=True) for value in (chosen, rejected))
    loss = flat_loss(c, r, divergence)
    loss.backward()
    assert loss.item() == pytest.approx(tiny.FORMULAS[divergence](c, r).item(), abs=1e-6)
    assert c.grad < 0 < r.grad


def assert_matches_formula(trainer, divergence="kl", change_batch=lambda batch: batch):
    """Returns the shapes that went into the embedding and came out of the head."""
    net, rows = trainer.model, list(trainer.train_dataset)
    expected = tiny.plain_loss(net.eval(), rows, divergence)
    expected_gradients = tiny.gradients(net, expected)

    seen = {}
    net.get_input_embeddings().register_forward_hook(lambda _, ids, out: seen.update(body=ids[0].shape))
    net.get_output_embeddings().register_forward_hook(lambda _, hidden, out: seen.update(head=out.shape))
    loss = trainer.compute_loss(net.train(), change_batch(trainer.data_collator(rows)))
    assert loss.dtype == torch.float32
    assert loss.item() == pytest.approx(expected.item(), abs=1e-6)
    assert expected_gradients.norm() > 1e-6
    assert (tiny.gradients(net, loss) - expected_gradients).norm() < 1e-4 * expected_gradients.norm()
    return seen


@pytest.mark.parametrize("attention", ["eager", None])  # the default is SDPA wherever the model has it
@pytest.mark.parametrize("kind", sorted(PACKABLE))
def test_packed_architectures(tmp_path, kind, attention):
    net = tiny.model(kind, attention)
    trainer = tiny.trainer(tmp_path, net, settings={"router_aux_loss_coef": 0.0})
    seen = assert_matches_formula(trainer)

    rows = list(trainer.train_dataset)
    responses = sum(len(row["chosen_ids"]) + len(row["rejected_ids"]) for row in rows)
    assert seen["body"].numel() < sum(len(row["prompt_ids"]) for row in rows) + responses
    assert seen["head"] == (responses,)  # one value for each token, and no logits


@pytest.mark.parametrize("kind", sorted(LINEAR_HEAD - PACKABLE))
def test_other_architectures_with_a_sliced_head(tmp_path, kind):
    hybrid = {"attn_layer_period": 2, "attn_layer_offset": 1, "use_mamba_kernels": False}
    net = tiny.model(kind, **{"gptj": {"rotary_dim": 4}, "jamba": hybrid}.get(kind, {}))
    trainer = tiny.trainer(tmp_path, net, settings={"router_aux_loss_coef": 0.0})
    assert len(assert_matches_formula(trainer)["head"]) == 1


@pytest.mark.parametrize(
    ("kind", "settings"), [("phi", {}), ("cohere", {"logit_scale": 3.0}), ("gemma2", {"final_logit_softcapping": 1.5})]
)
@pytest.mark.parametrize("route", ["kept", "partly kept"])
def test_every_route_through_the_head(tmp_path, monkeypatch, kind, settings, route):
    monkeypatch.setattr(softmax, "_CHUNK_VALUES", 1)
    monkeypatch.setattr(softmax, "_NARROWEST", 50)
    monkeypatch.setattr(softmax, "_KEPT_VALUES", 20_000 if route == "partly kept" else 10**9)
    net = tiny.model(kind, **settings)
    if net.lm_head.bias is not None:
        torch.nn.init.normal_(net.lm_head.bias)
    assert_matches_formula(tiny.trainer(tmp_path, net))
    assert net(input_ids=torch.tensor([[3, 4]])).logits.shape == (1, 2, tiny.VOCABULARY)  # the head is its own again


def test_a_hook_on_the_head_still_sees_logits(tmp_path):
    net = tiny.model()
    net.lm_head.register_forward_hook(lambda _, __, logits: logits + torch.linspace(0, 3, tiny.VOCABULARY))
    assert assert_matches_formula(tiny.trainer(tmp_path, net))["head"][-1] == tiny.VOCABULARY


def test_flash_attention_gets_no_dense_mask():
    net = tiny.model()
    net.config._attn_implementation_internal = "flash_attention_2"
    assert "padded rows (flash_attention_2" in str(Scorer(net).support)


def test_the_head_holds_no_more_for_ten_times_the_tokens(monkeypatch):
    monkeypatch.setattr(softmax, "_CHUNK_VALUES", 2**14)
    monkeypatch.setattr(softmax, "_NARROWEST", 8)
    monkeypatch.setattr(softmax, "_KEPT_VALUES", 2**16)
    weight = torch.randn(4000, 4)
    for tokens in (40, 400):
        states, ids = torch.randn(tokens, 4, requires_grad=True), torch.arange(tokens)
        with torch.profiler.profile(profile_memory=True) as profile:
            log_probs = softmax.token_log_probs(states, ids, ids, softmax.Head(weight)).log_probs
            held = sum(weights.numel() for weights, _ in log_probs.grad_fn.kept.values())
            log_probs.sum().backward()
        assert 0 < held <= 2**16
        assert max(event.self_cpu_memory_usage for event in profile.events()) <= 4 * 2**14


def pad_left(batch):
    shifts = (batch["attention_mask"] == 0).sum(1).tolist()
    return {key: torch.stack([row.roll(n) for row, n in zip(rows, shifts, strict=True)]) for key, rows in batch.items()}


@pytest.mark.parametrize("padding", ["right", "left", "multiple", "pad is eos"])
@pytest.mark.parametrize(
    ("kind", "divergence"),
    [("gpt2", "kl"), ("llama", "tv"), ("qwen2", "js"), ("phi", "pearson"), ("opt", "js"), ("gemma", "tv")],
)
def test_any_padding_and_divergence(tmp_path, kind, divergence, padding):
    trainer = tiny.trainer(
        tmp_path,
        tiny.model(kind),
        settings={"divergence": divergence, "pad_to_multiple_of": 64 if padding == "multiple" else None},
        processing_class=tiny.tokenizer(bos=False, pad=None) if padding == "pad is eos" else tiny.tokenizer(),
    )
    assert_matches_formula(trainer, divergence, pad_left if padding == "left" else lambda batch: batch)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("mistral", {"sliding_window": 4}),
        ("gemma2", {"sliding_window": 4, "final_logit_softcapping": 1.5, "attention": "eager"}),
        ("gemma3_text", {"sliding_window": 4}),
        ("granite", {"logits_scaling": 3.0}),
        ("llama", {"attention_dropout": 0.5}),
        ("mpt", {"expansion_ratio": 2}),
        ("nemotron", {}),
    ],
)
def test_models_that_need_care(tmp_path, kind, settings):
    assert_matches_formula(tiny.trainer(tmp_path, tiny.model(kind, **settings)))


def test_a_subclass_with_its_own_forward_takes_the_plain_path(tmp_path):
    net = tiny.model()

    class Custom(type(net)):
        def forward(self, input_ids, attention_mask=None, **_):
            return super().forward(input_ids, attention_mask)

    net.__class__ = Custom
    assert len(assert_matches_formula(tiny.trainer(tmp_path, net))["head"]) == 3


@pytest.mark.parametrize(
    "adapter",
    [
        LoraConfig(task_type="CAUSAL_LM", target_modules="all-linear", init_lora_weights=False, lora_dropout=0.5),
        LoraConfig(target_modules=["q_proj", "lm_head"], init_lora_weights=False),
        IA3Config(task_type="CAUSAL_LM"),
        PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3),
        PrefixTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3),
    ],
    ids=["lora", "lora on the head", "ia3", "prompt tuning", "prefix tuning"],
)
def test_adapters(tmp_path, adapter):
    assert_matches_formula(tiny.trainer(tmp_path, peft_config=adapter))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("lora", [False, True])
def test_activation_checkpointing_gives_the_same_weights(tmp_path, lora, reentrant):
    def train(**settings):
        adapter = LoraConfig(init_lora_weights=False) if lora else None
        settings.update(optim="sgd", learning_rate=1.0, max_steps=2)
        trainer = tiny.trainer(tmp_path, settings=settings, peft_config=adapter)
        trainer.train()
        assert trainer.model.is_activation_checkpointing == ("activation_checkpointing" in settings)
        return tiny.weights(trainer.model)

    checkpointed = train(activation_checkpointing=True, activation_checkpointing_kwargs={"use_reentrant": reentrant})
    torch.testing.assert_close(checkpointed, train(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_logits_are_scored_in_float32(tmp_path, dtype):
    trainer = tiny.trainer(tmp_path, tiny.model().to(dtype))
    rows = list(trainer.train_dataset)
    loss = trainer.compute_loss(trainer.model, trainer.data_collator(rows))
    assert loss.dtype == torch.float32
    # A loss near 0.37 that was rounded to bfloat16 would be up to 1e-3 off.
    assert loss.item() == pytest.approx(tiny.plain_loss(trainer.model, rows).item(), abs=5e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_token_log_probs_equal_autograd(monkeypatch, dtype):
    monkeypatch.setattr(softmax, "_CHUNK_VALUES", 25)
    monkeypatch.setattr(softmax, "_NARROWEST", 1)
    torch.manual_seed(0)
    logits = (4 * torch.randn(7, 11)).to(dtype)
    logits[2, 5], logits[3, :3] = 14.0, -torch.inf  # a sure token, and a masked one
    logits.requires_grad_()
    rows, labels = torch.tensor([0, 0, 0, 2, 3, 6]), torch.tensor([1, 1, 4, 5, 9, 10])
    weights = torch.randn(6)

    log_probs, entropy, mean, is_top, spread = softmax.token_log_probs(logits, rows, labels, spread=True)
    plain = logits.float().log_softmax(-1)
    torch.testing.assert_close(log_probs, plain[rows, labels])
    torch.testing.assert_close(entropy, torch.special.entr(plain.exp()).sum(-1)[rows])
    torch.testing.assert_close(mean, logits.float().mean(-1)[rows])
    variance = (plain.exp() * (plain + torch.special.entr(plain.exp()).sum(-1, keepdim=True)) ** 2).nansum(-1)
    torch.testing.assert_close(spread, variance.sqrt()[rows], atol=1e-4, rtol=1e-4)
    assert is_top.tolist() == (plain.argmax(-1)[rows] == labels).tolist()
    torch.testing.assert_close(*(torch.autograd.grad(v @ weights, logits) for v in (log_probs, plain[rows, labels])))


@pytest.mark.parametrize("seed", range(12))
def test_random_groups_score_as_each_text_alone(monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(layout, "PACKED_WIDTH", rng.choice([8, 40, 1024]))
    net = tiny.model("gpt2").eval()
    cases = []
    for group in range(rng.randint(1, 7)):
        prompt, stem = tiny.random_ids(rng, 1, 9), tiny.random_ids(rng, 1, 4)
        # Responses that start alike, repeat each other, or are a single token.
        cases += [
            (prompt, stem[: rng.randint(1, 4)] + tiny.random_ids(rng, 0, rng.choice([0, 8])), group)
            for _ in range(rng.randint(1, 4))
        ]
    rng.shuffle(cases)
    scores = Scorer(net, rng.choice([None, 16]))(net, [Text.of(*case) for case in cases], CPU)
    for (prompt, response, _), values, mask in zip(cases, scores.log_probs, scores.mask, strict=True):
        torch.testing.assert_close(values[mask], tiny.plain_log_probs(net, prompt, response), atol=1e-4, rtol=0)


def test_the_mask_grows_linearly_with_the_batch():
    def mask_values(rows):
        rng = random.Random(0)
        texts = [Text.of(tiny.random_ids(rng, 200, 200), tiny.random_ids(rng, 300, 300), n) for n in range(rows)]
        return layout.pack(texts, 1, CPU).inputs["attention_mask"].numel()

    assert mask_values(32) == 4 * mask_values(8)
