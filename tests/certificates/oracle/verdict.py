"""What the oracle finds about one design."""

from dataclasses import dataclass, field


@dataclass
class Verdict:
    """`checks` names what was tested, and `faults` says which of those failed, and how.

    `sharpness` has, for each proved figure, its ratio to the truth that the oracle measures.
    """

    works: bool = False
    checks: set[str] = field(default_factory=set)
    faults: dict[str, str] = field(default_factory=dict)
    sharpness: dict[str, float] = field(default_factory=dict)

    def expect(self, check, holds, otherwise):
        self.checks.add(check)
        if not holds:
            self.faults.setdefault(check, otherwise)
