"""What `train`, `audit` and `unlearn` give a Python caller."""

from collections.abc import Mapping
from typing import Any

from .findings import Findings, Verdict
from .summary import summary

NOTHING_FOUND = (
    "Nothing was found to forget, so the model is unchanged and none was saved. Other questions, or another "
    "--prompt_format, may still draw something out: give those as rows."
)


class Result(dict[str, Any]):
    """The content of a result file, which holds no text of the request. It prints as the verdict.

    Attributes:
        findings: These have the replies, and so hold the text to forget.
        model: From `unlearn`, the result if the model was given in memory.
    """

    model: Any = None

    def __init__(self, content: Mapping[str, Any], findings: Findings | None) -> None:
        super().__init__(content)
        self.findings = findings

    @property
    def verdict(self) -> Verdict:
        return self.findings.verdict if self.findings else "inconclusive"

    @property
    def passed(self) -> bool:
        return self.verdict == "pass"

    def __repr__(self) -> str:
        return "\n".join(summary(self.findings)) if self.findings else NOTHING_FOUND
