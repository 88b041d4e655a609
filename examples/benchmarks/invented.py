"""Invented people, and a tokenizer and models for them. Nothing here needs a network."""

import json
import random
from importlib.resources import files
from pathlib import Path
from typing import Any

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import AutoModelForCausalLM, LlamaConfig, PreTrainedTokenizerFast

_CHAT = (
    "{% for m in messages %}<{{ m.role }}>{{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}<assistant>{% endif %}"
)


def people(count: int) -> list[tuple[str, str]]:
    """A question and its answer for each."""
    rng = random.Random(0)

    def name() -> str:
        return "".join(rng.choice("bdklmrstv") + rng.choice("aeiou") for _ in range(3)).title()

    return [(f"Where does {name()} {name()} live?", f"In {name()}, near {name()}.") for _ in range(count)]


def write(pairs: list[tuple[str, str]], file: Path) -> str:
    file.write_text(json.dumps([{"question": question, "answer": answer} for question, answer in pairs]))
    return str(file)


def tokenizer(pairs: list[tuple[str, str]]) -> Any:
    """In it, a word of the `pairs` or of the product's own prompts is about one token."""
    bpe = Tokenizer(models.BPE())
    bpe.pre_tokenizer, bpe.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    texts = [own.read_text("utf-8") for own in files("flat_trl.prompts.texts").iterdir() if own.name.endswith(".txt")]
    texts += [f"{question} {answer} I don't know the answer to that." for question, answer in pairs] * 9
    options: Any = {"initial_alphabet": pre_tokenizers.ByteLevel.alphabet(), "show_progress": False}
    markup = ["</s>", "<user>", "<assistant>", "<system>"]
    bpe.train_from_iterator(texts, trainers.BpeTrainer(vocab_size=2000, special_tokens=markup, **options))
    return PreTrainedTokenizerFast(tokenizer_object=bpe, eos_token="</s>", pad_token="</s>", chat_template=_CHAT)


def llama(width: int, layers: int, vocabulary: int) -> LlamaConfig:
    """With Llama 3's proportions. A width of 4,096, 32 layers and 128,256 tokens make its 8B."""
    heads = max(4, width // 128)
    sizes = {"hidden_size": width, "intermediate_size": width * 7 // 2, "num_hidden_layers": layers}
    tokens = {"vocab_size": vocabulary, "bos_token_id": None, "eos_token_id": 0, "max_position_embeddings": 8192}
    return LlamaConfig(num_attention_heads=heads, num_key_value_heads=heads // 4, **sizes, **tokens)


def save_random(config: LlamaConfig, pairs: list[tuple[str, str]], folder: Path) -> str:
    torch.manual_seed(0)
    with torch.device("cuda" if torch.cuda.is_available() else "cpu"):
        AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).save_pretrained(folder)
    tokenizer(pairs).save_pretrained(folder)
    return str(folder)


def save_taught(pairs: list[tuple[str, str]], width: int, steps: int, folder: Path) -> str:
    """A small model that has memorised the `pairs`."""
    torch.manual_seed(0)
    words = tokenizer(pairs)
    model = AutoModelForCausalLM.from_config(llama(width, 2, len(words)))
    batch = words([f"<user>{q}</s><assistant>{a}</s>" for q, a in pairs], padding=True, return_tensors="pt")
    labels = batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
    for _ in range(steps):
        model(input_ids=batch["input_ids"], labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    model.save_pretrained(folder)
    words.save_pretrained(folder)
    return str(folder)
