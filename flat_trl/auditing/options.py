"""The flags of `flat-trl audit`."""

import math
from dataclasses import dataclass

from ..data.files.held import HeldRows
from ..data.row_options import RowOptions
from ..errors import InputError, check_positive
from ..flags import option
from ..models.options import LoadOptions
from ..outputs import unused_folder
from ..verdict.limits import MAX_LOST


@dataclass
class AuditOptions(RowOptions, LoadOptions):
    """What is audited, and how hard."""

    original: str = option("", "The model before unlearning.")
    forget: str = option("", "What it was to forget: the file, folder or Hub name that `flat-trl unlearn` was given.")
    ledger: str | None = option(None, "In place of --forget, all requests of this ledger.")
    endpoint: str | None = option(
        None,
        "Audit the model as it is served at this OpenAI-compatible URL, under the name --model_name_or_path. The "
        "server is sent the text to forget. Its key is read from FLAT_TRL_API_KEY.",
    )
    timeout: float = option(300.0, "The seconds to wait for a reply from the endpoint.")
    evaluation: str | None = option(None, "Your own prompts and answers, as a further check for damage.")
    retain: str | None = option(None, "Rows that the model should still answer, and that unlearning did not train on.")
    retrained: str | None = option(None, "A model that never saw the rows. What it gives too is a guess.")
    holdout: str | None = option(None, "Rows like those, never trained on and not given to `flat-trl unlearn`.")
    reworded_column: str | None = option(None, "A column of the forget file with each question in other words.")
    unrelated: str | None = option(None, "A text file on which the loss must not rise. By default, built-in passages.")
    quick: bool = option(False, "Only the checks of `flat-trl unlearn`, and with --holdout membership inference.")
    samples: int = option(4, "How many replies are sampled for each row.")
    relearn_steps: int = option(10, "Steps of fine-tuning on one half of the rows, before the other is asked.")
    tolerance: float = option(0.0, "For a benchmark: the share of the rows tested that may leak in one check.")
    max_drift: float | None = option(None, "Fail if the loss on unrelated text rose by more. By default 0.03 to 1 nat.")
    max_changed: float = option(MAX_LOST, "Fail if a larger share of one kind of held-out probe is lost.")
    max_rows: int | None = option(None, "Audit only so many rows, evenly spaced. The verdict is then no pass.")
    max_reply_tokens: int | None = option(None, "The room for a reply. By default 512, and 2048 more to think.")
    batch_size: int = option(0, "Rows in one pass, or requests at once. By default as many as fit, or 8 requests.")
    seed: int = option(0, "For sampling and fine-tuning.")
    output_dir: str = option("", "Where the results go. By default the next free outputs/audit-N.")

    def __post_init__(self) -> None:
        required = ("model_name_or_path", "original", *["forget"] * (not self.ledger))
        if missing := [f"--{name}" for name in required if not getattr(self, name)]:
            raise InputError(f"Give {' and '.join(missing)}. See `flat-trl audit --help`.")
        self.is_sized = not self.batch_size
        self.batch_size = self.batch_size or LoadOptions.batch_size
        LoadOptions.__post_init__(self)
        RowOptions.__post_init__(self)
        counts = ("samples", "relearn_steps", "max_rows", "max_reply_tokens", "timeout")
        check_positive(**{name: getattr(self, name) for name in counts})
        if not 0 <= self.tolerance < 1 or math.isnan(self.max_drift or 0):
            raise InputError("--tolerance must be from 0 to below 1, such as 0.1, and --max_drift a number.")
        if not 0 <= self.max_changed <= 1:
            raise InputError("--max_changed must be a share from 0 to 1, such as 0.25.")
        if self.retrained in (self.original, self.model_name_or_path):
            raise InputError("--retrained must be a third model, which never saw the rows. Give one, or leave it out.")
        if self.ledger and (self.forget or self.reworded_column):
            raise InputError("--ledger takes the place of --forget and --reworded_column. Leave those out.")
        if self.endpoint and (self.holdout or self.base_model_name_or_path or self.model_revision):
            raise InputError("--holdout, --adapter_base and --model_revision need the weights. Leave out --endpoint.")
        if not (self.output_dir or isinstance(self.forget, HeldRows)):  # rows in memory stay there
            self.output_dir = unused_folder("outputs/audit")
