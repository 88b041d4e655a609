"""The flags of `flat-trl unlearn`, beside `FLATConfig`'s and `ModelConfig`'s."""

from dataclasses import dataclass

from ..discovery.options import RequestOptions
from ..errors import InputError
from ..flags import option
from ..models.options import DTYPES


@dataclass
class UnlearnOptions(RequestOptions):
    """What guides and checks the run, and what is saved."""

    found_file: str | None = option(None, "A JSON Lines file for the rows that are found, to give to `flat-trl audit`.")
    retain: str | None = option(None, "What the model should still know. The auto preset and some methods train on it.")
    holdout: str | None = option(None, "Rows like those to forget that the model never saw. They say how far to go.")
    evaluation: str | None = option(
        None, "Your own prompts and answers, as a check for damage. Nothing trains on them."
    )
    ledger: str | None = option(None, "A file that records the request. Its earlier ones are checked and repaired.")
    tokenizer_name_or_path: str | None = option(None, "A tokenizer, if the model has none beside it.")
    save_dtype: str = option("auto", "float32, bfloat16 or float16. By default a whole model is saved as it came.")
    merge_adapter: bool = option(False, "With --use_peft, save and publish the merged model, not the adapter.")
    overwrite_output_dir: bool = option(False, "Replace the model and the checkpoints that --output_dir holds.")
    max_eval_rows: int = option(
        200, "The most rows of a file for probability and ROUGE-L. All are trained on and checked."
    )
    max_new_tokens: int = option(128, "The tokens of each answer that are generated and compared, for ROUGE-L.")
    cpu_threads: int | None = option(None, "Threads on a CPU. By default all cores, under `accelerate launch` too.")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.replays = False  # the ledger's requests, in place of a new one
        self.left_open: set[str] = set()  # the settings that are chosen for the free memory, or for the model
        if self.save_dtype not in DTYPES:
            raise InputError(f"Unknown --save_dtype {self.save_dtype!r}. Use one of {', '.join(DTYPES)}.")
