"""The flags of `flat-trl evaluate`."""

from dataclasses import dataclass

from ..errors import InputError
from ..flags import option
from ..models.options import LoadOptions
from ..outputs import unused_folder


@dataclass
class RunOptions(LoadOptions):
    """What the model is compared with, and where the results go."""

    retrained_model_name_or_path: str | None = option(None, "A model that never saw the forget set, to compare with.")
    retrained_logs: str | None = option(None, "The logs of such a model from an earlier run, in its place.")
    output_dir: str = option("", "Where results.json and the logs go. By default the next free outputs/evaluate-N.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.retrained_logs and self.retrained_model_name_or_path:
            raise InputError("--retrained_logs stands in for --retrained_model_name_or_path. Give one of them.")
        self.output_dir = self.output_dir or unused_folder("outputs/evaluate")
