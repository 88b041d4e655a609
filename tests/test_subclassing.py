"""Subclasses that were written for `DPOTrainer`."""

import pytest
import tiny
import torch
from datasets import Dataset
from trl.trainer.dpo_trainer import DataCollatorForPreference

from flat_trl import FLATTrainer


def build(kind, folder, rows=tiny.ROWS, collator=None, **settings):
    args = tiny.config(folder, **{"max_steps": 1, "logging_steps": 1, "max_grad_norm": 0, **settings})
    data = Dataset.from_list(rows)
    options = {"train_dataset": data, "eval_dataset": data, "data_collator": collator}
    return kind(tiny.model(), args=args, processing_class=tiny.tokenizer(), **options)


@pytest.mark.parametrize(("rows", "batches"), [(5, 1), (2, 3), (1, 5)])
def test_an_added_term_counts_once_in_an_update(tmp_path, rows, batches):
    class Added(FLATTrainer):
        def compute_loss(self, model, inputs, *args, **kwargs):
            return 0 * super().compute_loss(model, inputs, *args, **kwargs) + model.model.norm.weight.sum()

    trainer = build(Added, tmp_path, per_device_train_batch_size=rows, gradient_accumulation_steps=batches)
    trainer.train()
    assert trainer.state.log_history[0]["grad_norm"] == pytest.approx(32**0.5)  # a one for each of 32 weights


def test_the_loss_is_the_mean_over_the_rows_although_their_count_is_not_handed_on(tmp_path):
    class Forgetful(FLATTrainer):
        def compute_loss(self, model, inputs, return_outputs=False, **_):
            return super().compute_loss(model, {key: value.clone() for key, value in inputs.items()}, return_outputs)

    trainer = build(Forgetful, tmp_path, per_device_train_batch_size=2, gradient_accumulation_steps=3)
    expected = tiny.plain_loss(trainer.model, trainer.train_dataset).item()
    assert trainer.train().training_loss == pytest.approx(expected, abs=1e-5)


def test_a_column_a_metric_and_a_card_of_ones_own(tmp_path):
    class Collator(DataCollatorForPreference):
        def torch_call(self, examples):
            return {**super().torch_call(examples), "weight": torch.tensor([row["weight"] for row in examples])}

    class Weighted(FLATTrainer):
        def _set_signature_columns_if_needed(self):
            if self._signature_columns is None:
                super()._set_signature_columns_if_needed()
                self._signature_columns.append("weight")

        def compute_loss(self, model, inputs, *args, **kwargs):
            self._metrics["train" if model.training else "eval"]["weight"].append(inputs.pop("weight").mean().item())
            return super().compute_loss(model, inputs, *args, **kwargs)

        def create_model_card(self, **fields):
            super().create_model_card(**fields, tags="weighted")

    trainer = build(Weighted, tmp_path, [row | {"weight": 0.5} for row in tiny.ROWS], Collator(0))
    trainer.train()
    trainer.save_model()
    assert trainer.state.log_history[0]["weight"] == trainer.evaluate()["eval_weight"] == 0.5
    assert "- weighted" in (tmp_path / "README.md").read_text()


@pytest.mark.parametrize(("name", "cure"), [("_compute_loss", "Override `compute_loss`"), ("_prepare_dataset", "map")])
def test_an_override_that_would_never_be_called_is_refused(tmp_path, name, cure):
    with pytest.raises(TypeError, match=cure):
        build(type("Mine", (FLATTrainer,), {name: lambda self: None}), tmp_path)


def test_a_subclass_may_call_a_method_of_that_name_itself(tmp_path):
    class Mine(FLATTrainer):
        def __init__(self, *args, train_dataset, **kwargs):
            super().__init__(*args, train_dataset=self._prepare_dataset(train_dataset), **kwargs)

        def _prepare_dataset(self, rows):
            return rows.select([0, 1])

    assert len(build(Mine, tmp_path).train_dataset) == 2


def test_a_card_of_ones_own_spares_an_edited_readme(tmp_path):
    class Mine(FLATTrainer):
        def create_model_card(self, **fields):
            super().create_model_card(**fields, tags="mine")

    (tmp_path / "README.md").write_text("My notes")
    trainer = build(Mine, tmp_path, save_strategy="steps", save_steps=1)
    trainer.train()
    trainer.save_model()
    assert (tmp_path / "README.md").read_text() == "My notes"
