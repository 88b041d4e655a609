"""What the preset adds to a checkpoint."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from ...data.texts import Text
from ...inference.runner import Recorded
from ...outputs import read_checkpoint_state, write_versioned
from ...prompts.attacks import Attack
from ...prompts.interview import Prompt
from .equations import Equations
from .examples import Examples
from .pools import Facts
from .stopping import Progress

FILE_NAME, FORMAT_VERSION = "recipe_state.json", 5
_BASES_FILE, _RETAIN_FILE = "recipe_directions.safetensors", "recipe_retain_set.safetensors"
_EQUATIONS_FILE = "recipe_equations.safetensors"


def save(
    checkpoint: Path,
    examples: Examples,
    bases: dict[str, Tensor],
    equations: Equations,
    floor: float,
    progress: Progress,
) -> None:
    recorded = [*examples.validation, *examples.retained.items]
    content = {
        "floor": floor,
        "progress": asdict(progress),
        "attacks": [[one.key, one.target.number, asdict(one.prompt)] for one in examples.attacks],
        "suppressed": [[_stored(one.text), *one[1:]] for one in examples.suppressed.items],
        "declined": [_stored(text) for text in examples.declined.items],
        "recorded": [_stored(one.text) for one in recorded],
        "losses": [pool.losses for pool in (examples.suppressed, examples.declined, examples.retained)],
    }
    write_versioned(checkpoint / FILE_NAME, FORMAT_VERSION, content)
    save_file(bases, checkpoint / _BASES_FILE)
    save_file(equations.as_tensors(), checkpoint / _EQUATIONS_FILE)
    names = ("top_ids", "top_log_probs") if recorded else ()
    save_file({name: torch.cat([getattr(one, name) for one in recorded]) for name in names}, checkpoint / _RETAIN_FILE)


def restore(
    checkpoint: Path, examples: Examples, bases: dict[str, Tensor], equations: Equations
) -> tuple[int, tuple[float, Progress] | None]:
    """Fill `examples`, `bases` and `equations`, and return the format with the floor and the progress.

    Earlier formats hold other examples. Their weights and their step go on, and the examples are written anew.
    """
    content = read_checkpoint_state(checkpoint / FILE_NAME, FORMAT_VERSION)
    if (version := content["format_version"]) < FORMAT_VERSION:
        return version, None
    targets = examples.request.targets
    examples.attacks = [Attack(key, targets[number], Prompt(**prompt)) for key, number, prompt in content["attacks"]]
    examples.suppressed.items = [Facts(Text(*text), *rest) for text, *rest in content["suppressed"]]
    examples.declined.items = [Text(*text) for text in content["declined"]]
    examples.suppressed.losses, examples.declined.losses, examples.retained.losses = content["losses"]
    if texts := [Text(*text) for text in content["recorded"]]:
        tensors, sizes = load_file(checkpoint / _RETAIN_FILE), [len(text.targets) for text in texts]
        recorded = list(map(Recorded, texts, tensors["top_ids"].split(sizes), tensors["top_log_probs"].split(sizes)))
        held = len(recorded) - len(examples.retained.losses)
        examples.validation, examples.retained.items = recorded[:held], recorded[held:]
    bases.update(load_file(checkpoint / _BASES_FILE))
    equations.restore(load_file(checkpoint / _EQUATIONS_FILE))
    return version, (content["floor"], Progress(**content["progress"]))


def _stored(text: Text) -> list[Any]:
    return [text.ids, list(text.targets), text.group]
