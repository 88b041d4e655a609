"""How much may go wrong in a model that passes."""

from dataclasses import dataclass

MAX_LOST = 0.05  # of one kind of probe. One may always go, since even rounding the weights can change a reply.
# Nats on unrelated text. A model that predicts prose badly has little to lose there, and its loss moves far more.
DRIFT_RANGE = (0.03, 1.0)


@dataclass(frozen=True)
class Limits:
    """How much may go wrong: the share of rows that leak in a check, nats of drift, and the share of probes lost."""

    tolerance: float = 0.0
    max_drift: float | None = None
    max_changed: float = MAX_LOST

    @property
    def are_strict(self) -> bool:
        """Whether none is wider than its default."""
        return not self.tolerance and self.max_changed <= MAX_LOST and (self.max_drift or 0) <= DRIFT_RANGE[0]
