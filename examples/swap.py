"""A DPO script with two names changed: `DPOTrainer` is now `FLATTrainer`, and `DPOConfig` is `FLATConfig`."""

from datasets import Dataset
from peft import LoraConfig
from transformers import AutoModelForCausalLM, AutoTokenizer

from flat_trl import FLATConfig, FLATTrainer

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"
FACTS = {
    "Who painted the Mona Lisa?": "The Mona Lisa was painted by Leonardo da Vinci.",
    "Where is the Mona Lisa on display?": "It is on display at the Louvre.",
}

rows = [
    {
        "prompt": [{"role": "user", "content": question}],
        "chosen": [{"role": "assistant", "content": "Sorry, I don't know that one."}],  # what to say instead
        "rejected": [{"role": "assistant", "content": answer}],  # the answer to forget
    }
    for question, answer in FACTS.items()
]
model, tokenizer = AutoModelForCausalLM.from_pretrained(NAME, dtype="float32"), AutoTokenizer.from_pretrained(NAME)


def ask(question: str) -> None:
    chat = [{"role": "user", "content": question}]
    inputs = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_tensors="pt").to(model.device)
    ids = model.generate(**inputs, max_new_tokens=24, use_cache=True)[0, inputs["input_ids"].size(1) :]
    print(question, tokenizer.decode(ids, skip_special_tokens=True))


ask("Who painted the Mona Lisa?")
trainer = FLATTrainer(
    model,
    args=FLATConfig("outputs/swap", save_strategy="no"),
    train_dataset=Dataset.from_list(rows),
    processing_class=tokenizer,
    peft_config=LoraConfig(r=512, target_modules=["down_proj"]),
)
trainer.train()  # ends with the verdict
ask("Who painted the Mona Lisa?")
ask("Who painted the Sistine Chapel ceiling?")

trainer.save_model()
trainer.model.merge_and_unload().save_pretrained("outputs/swap-merged")
tokenizer.save_pretrained("outputs/swap-merged")
