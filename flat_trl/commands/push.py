"""`flat-trl push`: uploads a saved model, for one that was not published at once or whose upload failed."""

import argparse
from collections.abc import Sequence

from .. import publishing


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flat-trl push",
        description="Upload an unlearned model, its tokenizer and its card. No other file of the folder is uploaded.",
    )
    parser.add_argument("folder", metavar="FOLDER", help="The --output_dir of a finished run, or a checkpoint.")
    parser.add_argument("--hub_model_id", required=True, help="The repository, as NAME or OWNER/NAME.")
    parser.add_argument("--hub_private_repo", action="store_true", default=None, help="Publish only in private.")
    parser.add_argument("--hub_revision", help="The branch. By default main.")
    parser.add_argument("--hub_token", help="By default the one from `hf auth login` or HF_TOKEN.")
    args = parser.parse_args(argv)
    commit = publishing.push(
        args.folder, args.hub_model_id, private=args.hub_private_repo, revision=args.hub_revision, token=args.hub_token
    )
    print(f"Published as {commit.repo_url}")
