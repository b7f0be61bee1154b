"""A claim about a closed loop, together with the evidence for it.

A solver proposes and exact arithmetic decides. A controller's `check` reads nothing from a
certificate but its plant and its evidence, and returns the certificate that they support.
`certify` is a search followed by `check`, and `verify` is `check` followed by a comparison, so a
sentence or a figure that the evidence does not support can neither be issued nor pass.
"""

from __future__ import annotations

import contextlib
import os
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from epictrl.certificates.headline import headline
from epictrl.errors import InputError

if TYPE_CHECKING:
    from epictrl.certificates.stress import StressTest
    from epictrl.controllers.base import Controller
    from epictrl.model.plant import Plant

Status = Literal["certified", "refuted", "inconclusive"]
Scope = Literal["global", "region", "local"]


class NotProved(Exception):
    """A step of a proof does not go through. The message is the reason that the user reads."""


class TooLarge(NotProved):
    """The proof is not attempted."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"The certificate is too large to attempt: {cause}. Merge groups, or fix some parameters.")


@contextlib.contextmanager
def searching() -> Iterator[None]:
    """Around a search in floating point, whose overflow is one more way not to find a proof."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (OverflowError, np.linalg.LinAlgError):
        raise NotProved("The loop's numbers overflow in the search for a proof. Use other units.") from None


@dataclass(frozen=True, kw_only=True, repr=False)
class Certificate:
    """What is proved about a controller on a plant.

    Attributes:
        status: "certified", "refuted" or "inconclusive". A sufficient condition that fails
            gives "inconclusive".
        claim: One sentence: what converges (or, if refuted, does not), in which sense, how fast.
        scope: "global" (every admissible start), "region" (while the state stays there) or
            "local" (near the equilibrium). None where nothing is claimed.
        assumptions: What the claim rests on, the admissible starts included.
        values: The figures that are proved, such as "tau_star" and "decay_rate".
        published: A paper's own conditions and values. No claim rests on them.
        evidence: The matrices and numbers of the proof, as JSON data.
        reason: Why the status is not "certified".
    """

    status: Status
    plant: Plant
    controller: Controller | None
    claim: str = ""
    scope: Scope | None = None
    assumptions: tuple[str, ...] = ()
    values: Mapping[str, Any] = field(default_factory=dict)
    published: Mapping[str, Any] = field(default_factory=dict)
    evidence: Mapping[str, Any] = field(default_factory=dict)
    reason: str = ""

    @classmethod
    def inconclusive(cls, plant: Plant, controller: Controller | None, reason: str) -> Certificate:
        """Return a certificate that claims nothing, and says why."""
        return cls(status="inconclusive", plant=plant, controller=controller, reason=reason)

    def verify(self) -> bool:
        """Return True only if the stored evidence proves the stored claim. Needs no solver.

        The claim of a refuted certificate is that the loop fails, so read `status` as well. An
        inconclusive certificate has no claim, and gives False.
        """
        return self.status != "inconclusive" and not self.faults()

    def faults(self) -> list[str]:
        """Return each way in which this certificate says what its evidence does not."""
        if self.status == "inconclusive" and not (self.claim or self.values):
            return []
        if self.controller is None:
            return ["it names no controller"]
        try:
            rebuilt = self.controller.check(self)
        except (NotProved, InputError) as error:
            return [str(error)]
        except (LookupError, TypeError, ValueError, ArithmeticError, AttributeError, RecursionError) as error:
            # Evidence comes from a file, and may have any shape.
            return [f"the evidence is malformed ({type(error).__name__}: {error})"]
        if rebuilt.status != self.status:
            return [f"the evidence gives {rebuilt.status!r}. {rebuilt.reason}".strip()]
        pairs = {
            "claim": (self.claim, rebuilt.claim),
            "reason": (self.reason, rebuilt.reason),
            "scope": (self.scope, rebuilt.scope),
            "assumptions": (list(self.assumptions), list(rebuilt.assumptions)),
        }
        for name in {**self.values, **rebuilt.values}:
            pairs[name] = (self.values.get(name), rebuilt.values.get(name))
        return [
            f"{name} is stored as {stored!r}, but the evidence gives {proved!r}"
            for name, (stored, proved) in pairs.items()
            if stored != proved
        ]

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the certificate, with its plant and controller, as JSON. Return the path."""
        from epictrl.certificates.files import write_certificate

        return write_certificate(self, Path(path))

    def stress_test(self, t_final: float | None = None, *, paths: int = 2000, seed: int = 0) -> StressTest:
        """Simulate from adverse starts and parameters, and set the result against the proved envelope."""
        from epictrl.certificates.stress import stress_test

        return stress_test(self, t_final, paths=paths, seed=seed)

    def __repr__(self) -> str:
        return f"<Certificate {headline(self)}: {self.claim or self.reason}>"

    def __str__(self) -> str:
        return self.summary()

    def summary(self, *, published: bool = True) -> str:
        """The certificate as text. `published` is the one part of it that `verify` does not check."""
        lines = [headline(self)]
        lines += [_paragraph(text, "  ") for text in (self.claim, self.reason) if text]
        if self.assumptions:
            lines += ["assumptions", *(_paragraph(text, "  - ") for text in self.assumptions)]
        for title, entries in (("values", self.values), ("published", self.published if published else {})):
            if entries:
                lines.append(title)
                lines += [_paragraph(f"{k}: {_show(v)}", "  ") for k, v in entries.items()]
        return "\n".join(lines)


def _paragraph(text: str, lead: str) -> str:
    return textwrap.fill(text, 100, initial_indent=lead, subsequent_indent=" " * len(lead))


def _show(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
