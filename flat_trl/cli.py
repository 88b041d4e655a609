"""The `flat-trl` command. It imports only the command that is asked for."""

import io
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from importlib import import_module

from . import flags
from .commands.console import quiet_libraries, stages_shown
from .commands.help import help_page
from .errors import InputError

# Each is a module of `flat_trl.commands` with `main(argv)`.
COMMANDS = {
    "unlearn": "Make a model forget a name, or the content of a file.",
    "replay": "Unlearn all requests of a ledger from a new model.",
    "discover": "Find what a model knows of a name, of records or of a document.",
    "audit": "Try to get the forgotten answers back, and give a verdict.",
    "templates": "Write the answers to say in place of those to forget, for review.",
    "push": "Upload an unlearned model to the Hugging Face Hub.",
    "evaluate": "Measure a model on TOFU, MUSE, the copyright task or multiple choice.",
    "compare": "Run several unlearning methods from one model, and write a report.",
}


def main(argv: Sequence[str] | None = None) -> None:
    argv = list(sys.argv[1:] if argv is None else argv)
    command = flags.choose("flat-trl", "Make a language model forget.", "COMMAND", COMMANDS, argv)
    if {"-h", "--help"} & set(argv) and (page := help_page(argv, COMMANDS[command])):
        print(page, end="")
        sys.exit(0)
    run(lambda: import_module(f".commands.{command}", __package__).main(argv[1:]))


def run(command: Callable[[], None], quiet: bool = False) -> None:
    """Call `command`, and print its stages. What the user can put right ends it with a message, not a traceback.

    With `quiet`, other libraries show no bars.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack a character of a row or a reply
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with stages_shown(), quiet_libraries() if quiet else nullcontext():
            command()
    except (InputError, FloatingPointError, OSError) as error:  # such as a full disk
        sys.exit("\n".join([f"Error: {error}", *getattr(error, "__notes__", [])]))
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        sys.exit(130)
