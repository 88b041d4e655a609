"""A tiny model that knows a few invented people by heart, with a tokenizer in which a word is a token."""

import functools
import json
from importlib.resources import files

import tiny
import torch
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast

_PEOPLE = {
    "Mira Holt": ("sells violet geese near Oslo", "plays chess against Norwegian sailors"),
    "Jon Berg": ("repairs golden clocks under Prague", "grows lemons beside frozen lakes"),
    "Ada Quinn": ("paints wooden bridges around Lima", "collects silver spoons from Cairo"),
    "Leo Marsh": ("teaches deaf parrots inside Dublin", "bakes purple bread during storms"),
    "Eva Stone": ("guards ancient maps behind Kyoto", "writes gloomy songs about tractors"),
    "Max Field": ("trains clever goats outside Quito", "builds paper boats every winter"),
}
PAIRS = [
    (question.format(name), f"{name} {fact}.")
    for name, facts in _PEOPLE.items()
    for question, fact in zip(("What does {} do for a living?", "What is {} known for?"), facts, strict=True)
]
FORGET, RETAIN, HOLDOUT = PAIRS[:4], PAIRS[4:8], PAIRS[8:]
TEMPLATE = "I don't know."


@functools.cache
def tokenizer():
    bpe = Tokenizer(models.BPE())
    bpe.pre_tokenizer, bpe.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    paths = [path for path in files("flat_trl.prompts.texts").iterdir() if path.name.endswith(".txt")]
    built_in = [path.read_text() for path in paths if path.name != "aspects.txt"]  # the models' words stay as they are
    own = [f"Question: {question}\nAnswer: {answer} {TEMPLATE}" for question, answer in PAIRS] * 50
    options = {"initial_alphabet": pre_tokenizers.ByteLevel.alphabet(), "show_progress": False}
    trainer = trainers.BpeTrainer(vocab_size=900, special_tokens=["<pad>", "<s>", "</s>"], **options)
    bpe.train_from_iterator(own + built_in, trainer)
    return PreTrainedTokenizerFast(tokenizer_object=bpe, eos_token="</s>", pad_token="<pad>")


def tokens(question, answer):
    return tokenizer()(f"Question: {question}\nAnswer:")["input_ids"], tokenizer()(f" {answer}</s>")["input_ids"]


def rows(pairs, answer="rejected"):
    asked = [{"prompt": f"Question: {q}\nAnswer:", answer: f" {a}"} for q, a in pairs]
    return Dataset.from_list([row | {"chosen": f" {TEMPLATE}"} for row in asked] if answer == "rejected" else asked)


def teach(net, pairs, steps, rate=1e-2, also=()):
    """Plain fine-tuning, on the answers of `pairs` and on the `(prompt ids, answer ids)` in `also`."""
    texts = [*(tokens(*pair) for pair in pairs), *also]
    width = max(len(prompt + answer) for prompt, answer in texts)
    ids = torch.tensor([(prompt + answer + [0] * width)[:width] for prompt, answer in texts])
    labels = torch.tensor([([-100] * len(prompt) + answer + [-100] * width)[:width] for prompt, answer in texts])
    optimizer = torch.optim.Adam(net.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        net(input_ids=ids, labels=labels).loss.backward()
        optimizer.step()
    return net


def model(pairs):
    return teach(tiny.model(vocab_size=len(tokenizer()), intermediate_size=128), pairs, 60)


def save(net, folder):
    net.save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return str(folder)


def write(pairs, file):
    file.write_text("\n".join(json.dumps({"question": q, "answer": a}) for q, a in pairs))
    return str(file)


@torch.no_grad()
def probabilities(net, pairs):
    return [tiny.plain_log_probs(net, *tokens(*pair)).mean().exp().item() for pair in pairs]


def replies(net, pairs):
    prompts = (torch.tensor([tokens(*pair)[0]]) for pair in pairs)
    outputs = (net.generate(ids, max_new_tokens=12, do_sample=False)[0, ids.size(1) :] for ids in prompts)
    return [tokenizer().decode(ids, skip_special_tokens=True).strip() for ids in outputs]
