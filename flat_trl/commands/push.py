"""`flat-trl push`: uploads a saved model, for one that was not published at once or whose upload failed."""

import argparse
from collections.abc import Sequence

from .. import publishing


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flat-trl push",
        description="Upload an unlearned model, its tokenizer and its card. No other file of the folder is uploaded.",
    )
    parser.add_argument("folder", metavar="FOLDER", help="The --output_dir of a finished run.")
    parser.add_argument("--hub_model_id", required=True, help="The repository, as NAME or OWNER/NAME.")
    parser.add_argument(  # with a value, as in `flat-trl unlearn`
        "--hub_private_repo",
        nargs="?",
        const="true",
        type=str.lower,
        choices=("true", "false"),
        help="By default a new repository is private. With true, a public one is refused.",
    )
    parser.add_argument("--hub_revision", help="The branch. By default main.")
    parser.add_argument("--hub_token", help="By default the one from `hf auth login` or HF_TOKEN.")
    parser.add_argument("--push_anyway", action="store_true", help="Upload it even if its verdict is not a pass.")
    parser.add_argument("--help-all", action="help", help="The same as --help.")
    args = parser.parse_args(argv)
    private = None if args.hub_private_repo is None else args.hub_private_repo == "true"
    commit = publishing.push(
        args.folder,
        args.hub_model_id,
        private=private,
        revision=args.hub_revision,
        token=args.hub_token,
        push_anyway=args.push_anyway,
    )
    print(f"Published as {commit.repo_url}")
