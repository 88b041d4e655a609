"""What Llama's community licences ask of a model that is made from Llama and handed on (their section 1.b)."""

import re
from typing import NamedTuple

_LLAMA = re.compile(r"(?<![a-z])llama[-_ ]?(3\.[123]|3|4)(?![\d.]|b\b)", re.IGNORECASE)


class LlamaLicence(NamedTuple):
    version: str

    @classmethod
    def of(cls, base_model: str | None) -> "LlamaLicence | None":
        """Told by the Hub name of the base model."""
        found = _LLAMA.search((base_model or "").rpartition("/")[2])
        return cls(found[1]) if found else None

    @property
    def hub_id(self) -> str:
        return f"llama{self.version}"

    @property
    def attribution(self) -> str:
        """For the card, in the words that the licence prescribes."""
        return "Built with Meta Llama 3." if self.version == "3" else "Built with Llama."

    def reminder(self, repo_id: str) -> str:
        """What is left for the user to do."""
        start = "Llama 3" if self.version == "3" else "Llama"
        is_named = re.match(start.replace(" ", "[-_]?"), repo_id.rpartition("/")[2], re.IGNORECASE)
        naming = "" if is_named else f', and that its name begins with "{start}"'
        return (
            f"The licence of Llama {self.version} asks that a model made from it is handed on with a copy of that "
            f"licence and a Notice file{naming}. Add with `hf upload` whichever file the original lacked."
        )
