"""The part of `FLATTrainer` that saves and publishes."""

import warnings
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from accelerate.utils import is_peft_model
from huggingface_hub import CommitInfo
from transformers import PreTrainedModel, Trainer
from transformers.trainer_utils import TrainOutput

from .. import checks
from ..config import method_settings
from ..data.tokenization import tokenizer_of
from ..errors import InputError, ReplacesModelWarning
from ..hub_names import is_hub_name, looks_like_a_path
from ..methods import method_name, method_of
from ..models.preparing import has_adapter_layers
from ..outputs import holds_a_model
from ..verdict.result import Result
from .companions import Companions
from .files import ADAPTER_CONFIG, is_weights, saved_files
from .folder import has_own_readme, readme_untouched, record_verdict, write_card
from .hub import Destination, Files
from .record import Record

_SETTINGS = ("learning_rate", "lr_scheduler_type", "weight_decay", "seed")
_LORA_SETTINGS = {"r": "lora_r", "lora_alpha": "lora_alpha", "revision": "base_model_revision"}
_UPLOADS = ThreadPoolExecutor(max_workers=1)


class PublishingTrainer(Trainer):
    """A `Trainer` whose saved models carry a card, and which uploads the model's files but never a whole folder.

    Attributes:
        verdict: That on the weights as training left them, or `None` if they were not checked.
    """

    verdict: Result | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._card_fields: dict[str, Any] = {}
        self._upload: Future[CommitInfo] | None = None  # one that runs in the background
        self._owns_output = False
        self._saved_in: set[Path] = set()  # the folders that hold the weights as training left them

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> TrainOutput:
        self._saved_in.clear()
        if self.is_world_process_zero():
            self._warn_before_training(bool(resume_from_checkpoint))
        return super().train(resume_from_checkpoint, *args, **kwargs)

    def _warn_before_training(self, resuming: bool) -> None:
        # Not an error: `save_model` is the caller's word to write there, and scripts are run twice.
        if not (resuming or self._owns_output) and holds_a_model(Path(self.args.output_dir)):
            warnings.warn(
                f"{self.args.output_dir} already holds a model. Training leaves it alone, but `save_model()` and "
                "`push_to_hub()` replace it. Choose another `output_dir` to keep it.",
                ReplacesModelWarning,
                stacklevel=4,
            )

    # Saving

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """As `Trainer.save_model`, with a model card. Weights that are not finite are never saved."""
        checks.check_weights(self.model, self.state.global_step)
        model = self._unwrapped()
        if is_peft_model(model) and not (has_adapter_layers(model) or model.active_peft_config.is_prompt_learning):
            raise InputError(
                "The adapter has been merged or unloaded, so an empty one would be saved. Save and push before you "
                "merge, or save the merged model with its own `save_pretrained`."
            )
        folder = Path(output_dir or self.args.output_dir)
        if folder.resolve() == Path(self.args.output_dir).resolve():
            self._wait_for_uploads()  # one may be reading these files
            self._owns_output = True
        config = self._unwrapped().config
        use_cache = getattr(config, "use_cache", True)
        config.use_cache = True  # `Trainer` turned it off, which would slow generation
        try:
            with readme_untouched(folder) if self.args.should_save else nullcontext():
                super().save_model(output_dir, _internal_call=True)
        finally:
            config.use_cache = use_cache
        if self.args.should_save:
            files = saved_files(folder, self.processing_class, model.peft_config if _is_adapter(model) else ())
            files = sorted({*files, *self._companions.copy_to(folder)})
            if folder.resolve() != Path(model.config.name_or_path).resolve() or not _is_adapter(model):
                _set_aside_what_shadows(folder, files)  # but never an adapter's own base
            write_card(folder, replace(self._record(), files=files))
            self._saved_in |= set() if self.is_in_train else {folder.resolve()}
            is_overridden = type(self).create_model_card is not PublishingTrainer.create_model_card
            output = Path(self.args.output_dir)
            if is_overridden and (self._owns_output or not holds_a_model(output)) and not has_own_readme(output):
                self.create_model_card()  # a subclass writes its own, or adds to ours
        if self.args.push_to_hub and not _internal_call:
            if refusal := self._destination().refusal(folder, self._record()):
                warnings.warn(refusal, stacklevel=2)
            else:
                self.push_to_hub(commit_message="Model save")

    def create_model_card(
        self, model_name: str | None = None, dataset_name: str | None = None, tags: str | list[str] | None = None
    ) -> None:
        """Write `README.md` to the output folder. The arguments are `DPOTrainer.create_model_card`'s."""
        self._describe(model_name, dataset_name, tags)
        if self.is_world_process_zero():
            folder = Path(self.args.output_dir)
            # A model that someone else saved there must not be published under this run's card.
            saved = Record.find(folder) if self._owns_output else None
            write_card(folder, replace(self._record(), files=saved.files if saved else []), overwrite=True)

    def _describe(
        self, model_name: str | None = None, dataset_name: str | None = None, tags: str | list[str] | None = None
    ) -> None:
        given = {
            "model_name": model_name,
            "dataset_name": None if looks_like_a_path(dataset_name or "") else dataset_name,
            "tags": [tags] if isinstance(tags, str) else list(tags or []),
        }
        self._card_fields.update({key: value for key, value in given.items() if value})

    @cached_property
    def _companions(self) -> Companions:
        config, tokenizer = self._unwrapped().config, tokenizer_of(self.processing_class)
        return Companions(config.name_or_path, tokenizer.name_or_path, getattr(config, "_commit_hash", None))

    def _record(self) -> Record:
        model = self._unwrapped()
        args = self.args
        state = self.state
        used = ["seed"] if method_of(args).stops_by_itself else _SETTINGS
        settings = {
            **method_settings(args),
            **{name: getattr(getattr(args, name), "value", getattr(args, name)) for name in used},
            "rows_per_step": args.train_batch_size * args.gradient_accumulation_steps * args.world_size,
            "steps": state.global_step,
            "epochs": round(state.epoch or 0, 2),
        }
        if _is_adapter(model):
            adapter = vars(next(iter(model.peft_config.values())))
            settings.update({name: adapter[key] for key, name in _LORA_SETTINGS.items() if adapter.get(key)})
        return Record(
            method_name(args),
            settings,
            model.config.name_or_path if is_hub_name(model.config.name_or_path or "") else None,
            "adapter" if _is_adapter(model) else "model",
            unfinished_step=state.global_step if self.is_in_train and state.global_step < state.max_steps else None,
            verdict=self._verdict(),
            licence=self._companions.licence,
            **self._card_fields,
        )

    def _verdict(self) -> str | None:
        """A failure stands, also one that `flat-trl audit` found in a folder with these weights."""
        if any(record and record.verdict == "fail" for record in map(Record.find, self._saved_in)):
            return "fail"
        return self.verdict.verdict if self.verdict else None

    def _take_verdict(self, result: Result) -> None:
        """Put an audit's verdict on the trainer, and on the cards of what it has saved."""
        if result.findings and result.findings.is_binding and self._verdict() != "fail":
            self.verdict = result
            for folder in self._saved_in:
                record_verdict(folder, result.verdict)

    def _unwrapped(self) -> Any:
        return self.accelerator.unwrap_model(self.model, keep_torch_compile=False)

    # Publishing

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **kwargs: Any,
    ) -> CommitInfo | Future[CommitInfo] | None:
        """As `Trainer.push_to_hub`, but uploads only the model, its tokenizer and a generated card.

        `kwargs` are the arguments of `create_model_card`. A model that has not passed its checks is saved, and then
        refused with an `InputError`, unless `FLATConfig.push_anyway` is set.
        """
        self.callback_handler.on_push_begin(self.args, self.state, self.control)
        self._describe(**kwargs)
        self.save_model(_internal_call=True)  # first, so that no trouble with the Hub can cost the model
        if not self.is_world_process_zero():
            return None
        folder = Path(self.args.output_dir)
        message = commit_message or "End of training"
        record = Record.load(folder)
        if refusal := self._destination().refusal(folder, record):
            raise InputError(refusal)
        if self.hub_model_id is None:
            with self._destination(token, revision, private).advising_retry(folder):
                self.init_hf_repo(token=token, private=private)
        destination = self._destination(token, revision, private)
        files = destination.files(folder, record)
        if not blocking:
            self._upload = _UPLOADS.submit(_commit_or_warn, destination, files, message, folder)
            return self._upload
        with destination.advising_retry(folder):
            return destination.commit(files, message)

    def init_hf_repo(self, token: str | None = None, private: bool | None = None) -> None:
        """As `Trainer.init_hf_repo`, but a new repository is private unless the user says otherwise."""
        given = self.args.hub_private_repo
        self.args.hub_private_repo = self._destination(private=private).private is not False
        try:
            super().init_hf_repo(token)
        finally:
            self.args.hub_private_repo = given

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        """A checkpoint is only partly unlearned, and would stay in the repository's history. None is uploaded."""

    def _destination(
        self, token: str | None = None, revision: str | None = None, private: bool | None = None
    ) -> Destination:
        args = self.args
        return Destination(
            self.hub_model_id or args.hub_model_id or Path(args.output_dir).absolute().name,
            args.hub_private_repo if private is None else private,
            revision or args.hub_revision,
            token or args.hub_token,
            getattr(args, "push_anyway", False),
        )

    def _wait_for_uploads(self) -> None:
        if self._upload is not None:
            wait([self._upload])


def _commit_or_warn(destination: Destination, files: Files, message: str, folder: Path) -> CommitInfo:
    try:
        return destination.commit(files, message)
    except Exception as error:  # few callers ask the future
        warnings.warn(f"The upload failed: {error}\n{destination.retry_advice(folder)}", stacklevel=1)
        raise


def _is_adapter(model: PreTrainedModel) -> bool:
    """Whether only an adapter is saved. `from_pretrained` and `add_adapter` attach one without a `PeftModel`."""
    return is_peft_model(model) or bool(getattr(model, "_hf_peft_config_loaded", False))


def _set_aside_what_shadows(folder: Path, files: list[str]) -> None:
    """Rename an earlier model's files that `from_pretrained` would prefer to the new ones, or take as their base."""
    if not any(is_weights(Path(name).name) for name in files):
        return
    others = {path.name for path in folder.iterdir()} - set(files)
    for name in sorted(name for name in others if is_weights(name) or name in (ADAPTER_CONFIG, "config.json")):
        (folder / name).replace(folder / f"{name}.replaced")
        warnings.warn(f"An earlier model's {folder / name} is now {name}.replaced.", stacklevel=3)
