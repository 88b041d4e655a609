"""Uploads a saved model: the files that its record names and a card, in one commit, and nothing else."""

import os
import shlex
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from huggingface_hub import CommitInfo, CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.utils import httpx

from .. import __version__
from ..errors import InputError
from .card import build_card
from .files import contents, is_loaded, is_weights
from .folder import README, has_own_readme
from .licences import LlamaLicence
from .record import Record

# The client raises `ValueError` for a bad name and for a file that is refused, and `RuntimeError` for a broken upload.
HUB_ERRORS = (OSError, httpx.HTTPError, ValueError, RuntimeError)

Files = Mapping[str, Path | bytes]

_NOT_PASSED = {
    "fail": "failed its checks.",
    "inconclusive": "had an inconclusive verdict. A pass of `flat-trl audit` on that folder lets it go.",
    None: "has not been checked. A pass of `flat-trl audit` on that folder lets it go.",
}


@dataclass(frozen=True)
class Destination:
    """A branch of a repository on the Hub, and the right to write there.

    Attributes:
        private: Whether the repository must be private. With `None`, a new one is, and an existing one may be public.
        push_anyway: Whether a model that has not passed its checks may go there.
    """

    repo_id: str
    private: bool | None = None
    revision: str | None = None
    token: str | None = field(default=None, repr=False)
    push_anyway: bool = False

    def open(self) -> "Destination":
        """Make the repository if need be, check that it can be written to, and return it under its full name."""
        try:
            api = self._api()
            repo_id = api.create_repo(self.repo_id, private=self.private is not False, exist_ok=True).repo_id
            api.auth_check(repo_id, write=True)  # `create_repo` is content with a repository that it can read
            if self.private and not api.repo_info(repo_id).private:
                raise InputError("It exists and is public. Make it private in its settings, or choose another name.")
        except HUB_ERRORS as error:
            hint = "Check --hub_model_id and the network, and run `hf auth login` with a token that may write there."
            reason = str(error) if isinstance(error, InputError) else f"{hint}\n{_reason(error)}"
            raise InputError(f"Nothing can be published as {self.repo_id!r}. {reason}") from error
        return replace(self, repo_id=repo_id)

    def holds_weights(self) -> bool:
        """Whether the default branch has a model, which whoever can read the repository can get back later."""
        return any(map(is_weights, self._api().list_repo_files(self.repo_id)))

    def check_is_not(self, *originals: str | None) -> None:
        """Refuse to publish in the place of a model that the result was made from."""
        if self.repo_id.lower() in (name.lower() for name in originals if name):
            raise InputError(f"The upload would replace its base model {self.repo_id}. Choose another hub_model_id.")

    def refusal(self, folder: Path, record: Record) -> str | None:
        """Why the model in `folder` may not be uploaded, if it may not."""
        if self.push_anyway or record.verdict == "pass":
            return None
        if record.unfinished_step is not None:
            return f"Nothing was uploaded: {folder} is a checkpoint, which is only partly unlearned. Finish the run."
        cause = _NOT_PASSED[record.verdict]
        return f"Nothing was uploaded: the model in {folder} {cause} To publish it as a baseline, set --push_anyway."

    def files(self, folder: Path, record: Record) -> Files:
        """What is uploaded of `folder`. The card is built anew, because the folder's README may hold anything."""
        if refusal := self.refusal(folder, record):
            raise InputError(refusal)
        if record.kind == "adapter":
            self.check_is_not(record.base_model)  # the adapter needs it
            if record.base_model is None:
                warnings.warn(
                    "The adapter's base model is a local folder, which the upload does not name. Only those who have "
                    "that model can load it. Merge the adapter to publish a whole model.",
                    stacklevel=2,
                )
        if licence := LlamaLicence.of(record.base_model):
            warnings.warn(licence.reminder(self.repo_id), stacklevel=2)
        if has_own_readme(folder):
            warnings.warn(
                f"{folder / README} is yours or was edited, so a generated card is uploaded in its place. Add your "
                "text on the Hub.",
                stacklevel=2,
            )
        return {**contents(folder, record), README: build_card(record, self.repo_id).encode()}

    def commit(self, files: Files, message: str) -> CommitInfo:
        """Replace the repository's model with `files`."""
        api = self._api()
        if self.revision and not self.revision.startswith("refs/"):
            api.create_branch(self.repo_id, branch=self.revision, exist_ok=True)
        # An adapter or shard left from an earlier upload would be loaded in place of the new weights.
        earlier = api.list_repo_files(self.repo_id, revision=self.revision)
        stale = [CommitOperationDelete(name) for name in earlier if name not in files and is_loaded(name)]
        added = [CommitOperationAdd(name, content) for name, content in files.items()]
        return api.create_commit(self.repo_id, [*added, *stale], commit_message=message, revision=self.revision)

    def retry_advice(self, folder: Path) -> str:
        """What to tell the user after an upload of `folder` has failed."""
        command = ["flat-trl", "push", os.path.abspath(folder), "--hub_model_id", self.repo_id]
        command += [] if self.private is None else ["--hub_private_repo", str(self.private).lower()]
        command += ["--hub_revision", self.revision] if self.revision else []
        command += ["--push_anyway"] if self.push_anyway else []
        return f"The model in {folder} is whole. To upload it, run:\n  {shlex.join(command)}"

    @contextmanager
    def advising_retry(self, folder: Path) -> Iterator[None]:
        """Add that advice to an error of the Hub's client, whose type a caller may rely on."""
        try:
            yield
        except HUB_ERRORS as error:
            error.add_note(self.retry_advice(folder))
            raise

    def _api(self) -> HfApi:
        return HfApi(token=self.token, library_name="flat-trl", library_version=__version__)


def push(
    folder: str | os.PathLike[str],
    hub_model_id: str,
    *,
    private: bool | None = None,
    revision: str | None = None,
    token: str | None = None,
    push_anyway: bool = False,
) -> CommitInfo:
    """Upload the model that flat-trl saved in `folder`, with its card. No other file of the folder is uploaded.

    Args:
        folder: The output folder of a finished run.
        hub_model_id: `name` or `owner/name`. The repository is made if it does not exist.
        private: Whether the repository must be private. By default a new one is private.
        revision: The branch. By default `main`.
        token: By default the one from `hf auth login` or `HF_TOKEN`.
        push_anyway: Upload a model whose verdict is not a pass, or that was never checked.
    """
    folder = Path(folder)
    record = Record.load(folder)
    contents(folder, record)  # before a repository is made for a model that is not whole
    destination = Destination(hub_model_id, private, revision, token, push_anyway)
    if refusal := destination.refusal(folder, record):
        raise InputError(refusal)
    try:
        destination = destination.open()
    except InputError as error:
        raise InputError(f"{error}\n{destination.retry_advice(folder)}") from error
    files = destination.files(folder, record)
    try:
        return destination.commit(files, "Upload the model")
    except HUB_ERRORS as error:
        raise InputError(f"The upload failed: {_reason(error)}\n{destination.retry_advice(folder)}") from error


def _reason(error: BaseException) -> str:
    return " ".join(str(error).split()) or type(error).__name__
