"""Whole runs: the update that is made, and what happens when the numbers break."""

import pytest
import tiny
import torch
from transformers import AutoModelForCausalLM, TrainerCallback

SGD = {"optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0, "num_train_epochs": 1}


def one_plain_step(tmp_path, rows):
    net = tiny.model()
    loss = tiny.plain_loss(net, list(tiny.trainer(tmp_path, rows=rows).train_dataset))
    return tiny.weights(net) - tiny.gradients(net, loss), loss.item()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 3},
        {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 8},
        {"remove_unused_columns": False},
        {"activation_offloading": True},
        {"torch_compile": True, "torch_compile_backend": "eager"},
    ],
)
def test_an_update_is_the_gradient_of_the_mean_over_rows(tmp_path, settings):
    weights, loss = one_plain_step(tmp_path, tiny.ROWS)
    trainer = tiny.trainer(tmp_path, settings={**SGD, **settings})
    assert trainer.train().training_loss == pytest.approx(loss, abs=1e-6)
    torch.testing.assert_close(tiny.weights(trainer.model), weights, atol=1e-6, rtol=0)


def test_a_resumed_run_ends_with_the_same_weights(tmp_path):
    settings = {"save_strategy": "steps", "save_steps": 4, "max_steps": 7, "per_device_train_batch_size": 2}
    whole, resumed = (tiny.trainer(tmp_path, settings={**settings, "learning_rate": 1e-2}) for _ in range(2))
    whole.train()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-4"))
    torch.testing.assert_close(tiny.weights(resumed.model), tiny.weights(whole.model), atol=1e-6, rtol=0)


@pytest.mark.parametrize("broken", ["loss", "gradient"])
def test_a_non_finite_step_stops_the_run_and_spares_the_checkpoint(tmp_path, broken):
    good = []

    class Break(TrainerCallback):
        def on_step_begin(self, args, state, control, model, **_):
            if state.global_step == 2:
                good.append(tiny.weights(model))
                if broken == "loss":
                    model.lm_head.register_forward_hook(lambda module, hidden, logits: logits * torch.nan)
                else:
                    model.lm_head.weight.register_hook(lambda gradient: gradient * torch.nan)

    settings = {"save_strategy": "steps", "save_steps": 1, "save_total_limit": 1, "learning_rate": 1e-2}
    with pytest.raises(FloatingPointError, match="step 3"):
        tiny.trainer(tmp_path, settings=settings, callbacks=[Break()]).train()
    assert [path.name for path in tmp_path.glob("checkpoint-*")] == ["checkpoint-2"]
    assert torch.equal(tiny.weights(AutoModelForCausalLM.from_pretrained(tmp_path / "checkpoint-2")), good[0])
    assert tiny.trainer(tmp_path, settings=settings).train(resume_from_checkpoint=True).global_step == 5
