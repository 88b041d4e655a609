"""The `flat-trl` command. It imports only the command that is asked for, so that `--help` answers at once."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module

from . import __version__
from .errors import InputError

# Each is a module of `flat_trl.commands` with `main(argv)`.
COMMANDS = {
    "unlearn": "Make a model forget the content of a file.",
    "audit": "Try to get the forgotten answers back, and give a verdict.",
    "templates": "Write the answers to say in place of those to forget, for review.",
    "push": "Upload an unlearned model to the Hugging Face Hub.",
    "evaluate": "Measure a model on TOFU, MUSE or the copyright task.",
    "compare": "Run several unlearning methods from one model, and write a report.",
}


def main(argv: Sequence[str] | None = None) -> None:
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="flat-trl", description="Make a language model forget.", epilog="See `flat-trl COMMAND --help`."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(argv[:1] or ["--help"]).command
    run(lambda: import_module(f".commands.{command}", __package__).main(argv[1:]))


def run(command: Callable[[], None]) -> None:
    """Call `command`. What the user can put right ends it with a message, not a traceback."""
    usual, warnings.formatwarning = warnings.formatwarning, _plain_warning
    try:
        command()
    except (InputError, FloatingPointError, OSError) as error:  # such as a full disk
        sys.exit("\n".join([f"Error: {error}", *getattr(error, "__notes__", [])]))
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        sys.exit(130)
    finally:
        warnings.formatwarning = usual


def _plain_warning(message: Warning | str, *args: object, **kwargs: object) -> str:
    return f"Warning: {message}\n"  # without the file and the line of source, which tell a user nothing
