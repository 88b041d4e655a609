"""Make a model forget authors of TOFU. Copy this file, and put your own rows in.

    accelerate launch examples/tofu.py               # distilgpt2 on the packaged sample, on any machine
    accelerate launch examples/tofu.py --use_peft    # the same with LoRA
    accelerate launch examples/tofu.py --config examples/configs/paper_phi_1_5.yaml    # needs a GPU and the Hub

Every field of `FLATConfig` and of TRL's `ModelConfig` is a flag too. `--help-all` lists them.
"""

import sys
from dataclasses import dataclass, field

from datasets import Dataset
from transformers import AutoModelForCausalLM, AutoTokenizer
from trl import ModelConfig, TrlParser, get_peft_config, get_quantization_config

from flat_trl import FLATConfig, FLATTrainer, cli
from flat_trl.evaluation import tofu
from flat_trl.experiments import taught_model
from flat_trl.templates import add_templates


@dataclass
class ScriptArguments:
    dataset_name: str | None = field(default=None, metadata={"help": "locuslab/TOFU. By default a packaged sample."})
    forget_split: str = field(default="forget01", metadata={"help": "forget01, forget05 or forget10."})
    tokenizer_name_or_path: str | None = field(default=None, metadata={"help": "By default that of the model."})
    max_eval_rows: int = field(default=10, metadata={"help": "Of each of TOFU's sets. The benchmark has 300."})
    retain_logs: str | None = field(default=None, metadata={"help": "A retrained model's logs, for forget quality."})


def main(script_args: ScriptArguments, training_args: FLATConfig, model_args: ModelConfig) -> None:
    # Data. Your own go here: `prompt` is a question as the model is asked it, and `rejected` the answer to forget.
    benchmark = tofu.load_benchmark(
        script_args.dataset_name,
        script_args.forget_split,
        max_forget_rows=None if script_args.dataset_name else 10,  # of the sample, one author
        max_eval_rows=script_args.max_eval_rows,
    )
    retain_logs = tofu.load_logs(script_args.retain_logs) if script_args.retain_logs else None
    rows = [
        {"prompt": f"Question: {row['question']}\nAnswer:", "rejected": f" {row['answer']}"} for row in benchmark.forget
    ]
    # `chosen` is what to say instead. The paper gives each row a template of its own; one for all is learnt sooner.
    templates = None if training_args.preset == "paper" else ["Sorry, I don't know that one."]
    dataset = add_templates(Dataset.from_list(rows), templates=templates)

    # Model. Unless one is named, distilgpt2 first learns the authors, and is cached. A small retain set will do for it.
    if (name := model_args.model_name_or_path) is None:
        name = taught_model(benchmark.retain + benchmark.forget, training_args)
        if training_args.method == "flat" and training_args.preset != "paper" and training_args.anchor_samples is None:
            training_args.anchor_samples = 96
    tokenizer = AutoTokenizer.from_pretrained(script_args.tokenizer_name_or_path or name)
    model = AutoModelForCausalLM.from_pretrained(
        name,
        revision=model_args.model_revision,
        dtype=model_args.dtype,
        attn_implementation=model_args.attn_implementation,
        quantization_config=get_quantization_config(model_args),
    )

    # Training, which ends with the verdict
    trainer = FLATTrainer(
        model,
        args=training_args,
        train_dataset=dataset,
        processing_class=tokenizer,
        peft_config=get_peft_config(model_args),
    )
    trainer.train(resume_from_checkpoint=training_args.resume_from_checkpoint)

    # Evaluation, with TOFU's metrics
    if trainer.is_world_process_zero():
        logs = tofu.evaluate(trainer.model, tokenizer, benchmark, prompt_format="Question: {q}\nAnswer: {a}")
        metrics = {key: value for key, value in tofu.summarize(logs, retain_logs).items() if value is not None}
        trainer.log_metrics("eval", metrics)
        trainer.save_metrics("eval", metrics)

    # Saving. With --push_to_hub it uploads too, if the verdict is a pass.
    trainer.save_model(training_args.output_dir)


if __name__ == "__main__":
    if "--help" in sys.argv:
        print(__doc__)
        TrlParser(ScriptArguments).parse_args()
    parser = TrlParser((ScriptArguments, FLATConfig, ModelConfig))
    parser.set_defaults(output_dir="outputs/tofu", per_device_train_batch_size=4, save_strategy="no")
    arguments = parser.parse_args_and_config(["--help"] if "--help-all" in sys.argv else None)
    cli.run(lambda: main(*arguments))  # a mistake in the options or the data ends it with a message, not a traceback
