"""The part of `FLATTrainer` that saves and publishes."""

from pathlib import Path

from accelerate.utils import is_peft_model
from huggingface_hub import ModelCard
from transformers import Trainer

from .. import checks
from .card import build_card


class PublishingTrainer(Trainer):
    """A `Trainer` whose saved models carry a card."""

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """As `Trainer.save_model`, with a model card. Weights that are not finite are never saved."""
        checks.check_weights(self.model, self.state.global_step)
        folder = Path(output_dir or self.args.output_dir)
        if self.args.should_save and not (folder / "README.md").exists():
            self._card(None, None, []).save(folder / "README.md")
        super().save_model(output_dir, _internal_call)

    def create_model_card(
        self, model_name: str | None = None, dataset_name: str | None = None, tags: str | list[str] | None = None
    ) -> None:
        """Write `README.md` to the output folder. The arguments are `DPOTrainer.create_model_card`'s."""
        if self.is_world_process_zero():
            card = self._card(model_name, dataset_name, [tags] if isinstance(tags, str) else list(tags or []))
            card.save(Path(self.args.output_dir) / "README.md")

    def _card(self, model_name: str | None, dataset_name: str | None, tags: list[str]) -> ModelCard:
        model = self.accelerator.unwrap_model(self.model, keep_torch_compile=False)
        name = model_name or Path(self.args.hub_model_id or self.args.output_dir).name
        settings = {"divergence": getattr(self.args, "divergence", "kl"), "learning_rate": self.args.learning_rate}
        return build_card(name, model.config.name_or_path, dataset_name, tags, is_peft_model(model), settings)
