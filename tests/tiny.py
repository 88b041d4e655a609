"""Tiny models and tokenizers built on the spot, and the loss as the paper states it."""

import functools
import math
import random

import torch
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from flat_trl import FLATConfig, FLATTrainer, cli

VOCABULARY = 320

ROWS = [
    {"prompt": "Who wrote the book?", "chosen": " I do not know.", "rejected": " Mira Holt wrote the book in Oslo."},
    {"prompt": "Where?", "chosen": " No idea.", "rejected": " Oslo."},
    {"prompt": "Name the prize that the writer won last year.", "chosen": " I cannot say.", "rejected": " I won none."},
    {"prompt": "Quand, déjà ?", "chosen": " That is not something that I know about.", "rejected": " En été 1971."},
    {"prompt": "What is her job?", "chosen": " Sorry.", "rejected": " She is a pilot and a writer."},
]

CHAT_TEMPLATE = (
    "{{ bos_token or '' }}{% if tools %}tools: {{ tools | tojson }}\n{% endif %}"
    "{% if mood %}mood: {{ mood }}\n{% endif %}"
    "{% for m in messages %}<|{{ m.role }}|>\n{{ m.content or '' }}"
    "{% if m.tool_calls %}{{ m.tool_calls | tojson }}{% endif %}{{ eos_token }}{% endfor %}"
    "{% if add_generation_prompt %}<|assistant|>\n{% endif %}"
)


def chat(row):
    roles = {"prompt": "user", "chosen": "assistant", "rejected": "assistant"}
    return {key: [{"role": role, "content": row[key].strip()}] for key, role in roles.items()}


@functools.cache
def _trained_bpe():
    bpe = Tokenizer(models.BPE())
    bpe.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    bpe.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY,
        special_tokens=["<pad>", "<s>", "</s>"],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    bpe.train_from_iterator([text for row in ROWS for text in row.values()], trainer)
    return bpe.to_str()


def tokenizer(bos=True, pad="<pad>", adds_eos=False, chat_template=CHAT_TEMPLATE):
    bpe = Tokenizer.from_str(_trained_bpe())
    pattern = f"{'<s> ' if bos else ''}$A{' </s>' if adds_eos else ''}"
    bpe.post_processor = processors.TemplateProcessing(single=pattern, special_tokens=[("<s>", 1), ("</s>", 2)])
    special = {"bos_token": "<s>" if bos else None, "eos_token": "</s>", "pad_token": pad}
    return PreTrainedTokenizerFast(tokenizer_object=bpe, chat_template=chat_template, **special)


_SIZES = {
    "hidden_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 8,
    "intermediate_size": 48,
    "moe_intermediate_size": 16,
    "shared_expert_intermediate_size": 16,
    "ffn_dim": 48,
    "word_embed_proj_dim": 16,
    "num_experts": 4,
    "num_local_experts": 4,
    "num_experts_per_tok": 2,
    "max_position_embeddings": 512,
    "initializer_range": 0.2,  # large, so that a wrong context changes the probabilities clearly
    "init_std": 0.2,
}


def model(kind="llama", attention=None, **settings):
    defaults = AutoConfig.for_model(kind)
    sizes = {key: value for key, value in _SIZES.items() if hasattr(defaults, key)}
    tokens = {"vocab_size": VOCABULARY, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
    torch.manual_seed(0)
    config = AutoConfig.for_model(kind, **{**sizes, **tokens, **settings})
    return AutoModelForCausalLM.from_config(config, attn_implementation=attention)


def saved_model(folder, kind="llama", chat_template=CHAT_TEMPLATE, **settings):
    model(kind, **settings).save_pretrained(folder)
    tokenizer(chat_template=chat_template).save_pretrained(folder)
    return str(folder)


def config(folder, **settings):
    """The paper's loss, and no verdict, unless the settings say otherwise."""
    quiet = {"use_cpu": True, "save_strategy": "no", "disable_tqdm": True}
    return FLATConfig(str(folder), **{"preset": "paper", "run_checks": False, **quiet, **settings})


def trainer(folder, net=None, rows=ROWS, settings=None, **arguments):
    arguments.setdefault("processing_class", tokenizer())
    dataset = Dataset.from_list(rows) if isinstance(rows, list) else rows
    net = model() if net is None else net
    return FLATTrainer(net, args=config(folder, **(settings or {})), train_dataset=dataset, **arguments)


def exit_status(argv):
    """That of `flat-trl ARGV`. An error's message is raised."""
    try:
        cli.main(list(map(str, argv)))
    except SystemExit as stop:
        if not isinstance(stop.code, int):
            raise
        return stop.code
    return 0


def random_ids(rng: random.Random, low, high):
    return [rng.randrange(3, VOCABULARY) for _ in range(rng.randint(low, high))]


def plain_log_probs(net, prompt_ids, response_ids):
    """One text, no padding, all logits."""
    ids = prompt_ids + response_ids
    logits = net(input_ids=torch.tensor([ids])).logits[0, -len(ids) :].float().log_softmax(-1)
    return torch.stack([logits[n - 1, ids[n]] for n in range(max(len(prompt_ids), 1), len(ids))])


# -g(c) + f(g(r)), each simplified from the paper's table.
FORMULAS = {
    "kl": lambda c, r: -c + torch.exp(r - 1),
    "tv": lambda c, r: (torch.tanh(r) - torch.tanh(c)) / 2,
    "js": lambda c, r: -torch.log(torch.sigmoid(c)) - torch.log(torch.sigmoid(-r)) - 2 * math.log(2),
    "pearson": lambda c, r: -c + r**2 / 4 + r,
}


def plain_loss(net, rows, divergence="kl"):
    def mean_probability(row, key):
        return plain_log_probs(net, row["prompt_ids"], row[key]).exp().mean()

    formula = FORMULAS[divergence]
    return torch.stack(
        [formula(*(mean_probability(r, k) for k in ("chosen_ids", "rejected_ids"))) for r in rows]
    ).mean()


def gradients(net, loss):
    net.zero_grad()
    loss.backward()
    trainable = [p for p in net.parameters() if p.requires_grad]
    return torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in trainable])


def weights(net):
    return torch.cat([p.detach().flatten() for p in net.parameters()])


@torch.no_grad()
def plain_greedy(net, ids, steps, stops=(2,)):
    answer = []
    while len(answer) < steps:
        if (token := net(input_ids=torch.tensor([ids + answer])).logits[0, -1].argmax().item()) in stops:
            break
        answer.append(token)
    return answer


def train(net, tokenizer, texts, steps):
    batch = tokenizer(texts, padding=True, return_tensors="pt")
    labels = batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)
    optimizer = torch.optim.AdamW(net.parameters(), lr=1e-2)
    for _ in range(steps):
        net(**batch, labels=labels).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return net
