"""The flags that say what is searched for, and those of `flat-trl discover`."""

from dataclasses import dataclass, field

from ..data.row_options import RowOptions
from ..errors import InputError
from ..flags import option
from ..models.options import LoadOptions
from ..templates.options import TemplateOptions
from .names import AddNames, read_names


@dataclass
class RequestOptions(TemplateOptions, RowOptions):
    """A removal request: a file, names, or both."""

    forget: str = option(
        "", "What to forget: a file of questions and answers, chats, records or text, a folder, or a Hub name."
    )
    forget_name: list[str] | None = field(
        default=None,
        metadata={
            "help": "A name to forget, or a file with a list or a column of them. Repeat it for more. A template "
            "model, if you name one, is sent the names to write questions.",
            "action": AddNames,
        },
    )
    document_questions: int = option(64, "The most sentences of the documents on which the model is questioned too.")

    def __post_init__(self) -> None:
        RowOptions.__post_init__(self)
        TemplateOptions.__post_init__(self)
        names = read_names(self.forget_name, self.encoding)
        self.names, self.name_origins = list(names), names.origins
        if self.document_questions < 0:
            raise InputError("--document_questions must be 0 or more.")
        if self.subject_column and not self.forget:
            raise InputError("--subject_column is for a table of records. Give that as --forget.")


@dataclass
class DiscoverOptions(RequestOptions, LoadOptions):
    """Where the rows go."""

    output_file: str | None = option(None, "Where the rows go. On the command line it needs no flag.")
    overwrite: bool = option(False, "Replace that file if it exists.")
    seed: int = option(0, "For the questions and replies that are sampled.")

    def __post_init__(self) -> None:
        LoadOptions.__post_init__(self)
        RequestOptions.__post_init__(self)
        if not (self.forget or self.names):
            raise InputError("Give --forget_name or --forget. See `flat-trl discover --help`.")
