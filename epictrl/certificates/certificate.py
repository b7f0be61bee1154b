"""`Certificate`: a claim about a closed loop, together with the evidence for it.

A search proposes evidence, and the checker makes a claim of it. `certify` is the one followed by the other, and
`verify` is the checker followed by a comparison. So a figure that the evidence does not support can neither be issued
nor pass.
"""

from __future__ import annotations

import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import msgspec

from epictrl.certificates import wording
from epictrl.certificates.claims import Claim, Kind, Scope, Status, Stays
from epictrl.certificates.layout import VERSION, file_text
from epictrl.errors import InputError
from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.late_reports import without_streams
from epictrl.loop.law import Law
from epictrl.loop.observation import Observation
from epictrl.model import Plant
from epictrl.writing import write_atomically

if TYPE_CHECKING:
    from epictrl.certificates.stress import StressTest

NOT_SAVED = "not saved"
"""In a file, in place of a controller that holds code."""


class Certifiable(Protocol):
    """A controller, as a certificate sees it."""

    def law(self, plant: Plant) -> Law: ...

    def check(self, certificate: Certificate) -> Certificate: ...

    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True, kw_only=True, repr=False)
class Certificate:
    """What is proved about a plant under a controller, or under none.

    Attributes:
        status: "certified", "refuted" or "inconclusive". A sufficient condition that fails gives "inconclusive".
        kind: What is claimed or was asked: "convergence", "set point", "capacity" or "necessary conditions".
        covers_start: True only if it is proved that the claim applies to the plant's own start and parameters.
        claim: What converges (or, if refuted, does not), in which sense and how fast.
        scope: "global" (every admissible start), "region" (the claim can end) or "local" (near the equilibrium).
            None where nothing is claimed.
        assumptions: What the claim rests on, the admissible starts included.
        reason: Why the status is not "certified", and what to change.
        values: The figures that are proved, such as "tau_star", "decay_rate" and "exit_risk".
        published: A paper's own conditions and values. No claim rests on them.
        observation: What the controller is taken to see. None is the true state.
        evidence: The matrices and numbers of the proof, as JSON data.
        facts: The claim as data, from which the sentences are written. None for a proof that a controller of your own
            words itself; `covers_start` is then True by default if it is certified.
        names_controller: False if the controller could not be saved with it, so that None does not mean no control.
    """

    status: Status
    plant: Plant
    controller: Certifiable | None
    claim: str = ""
    scope: Scope | None = None
    assumptions: tuple[str, ...] = ()
    values: Mapping[str, Any] = field(default_factory=dict)
    published: Mapping[str, Any] = field(default_factory=dict)
    evidence: Mapping[str, Any] = field(default_factory=dict)
    reason: str = ""
    kind: Kind = "convergence"
    covers_start: bool = None  # type: ignore[assignment]
    observation: Observation | None = None
    facts: Claim | None = None
    names_controller: bool = True

    def __post_init__(self) -> None:
        if self.covers_start is None:
            object.__setattr__(self, "covers_start", self.status == "certified")

    @classmethod
    def inconclusive(cls, plant: Plant, controller: Certifiable | None, reason: str) -> Certificate:
        """Return a certificate that claims nothing, and says why."""
        return cls(status="inconclusive", plant=plant, controller=controller, reason=reason)

    def stating(self, claim: Claim, evidence: Mapping[str, Any]) -> Certificate:
        """A certificate for the same loop that makes this claim."""
        return Certificate(
            status=claim.status,
            plant=self.plant,
            controller=self.controller,
            claim=wording.statement(claim),
            scope=claim.scope,
            assumptions=wording.assumptions(claim, self.observation, self.plant),
            values=dict(claim.values),
            published=self.published,
            evidence=evidence,
            reason=wording.reason(claim),
            kind=claim.kind,
            covers_start=claim.covers_start,
            observation=self.observation,
            facts=claim,
            names_controller=self.names_controller,
        )

    def checked(self) -> Certificate:
        """The certificate that the trusted checker makes of this one's loop and evidence. Raises `NotProved`."""
        from epictrl.certificates.check.evidence import Evidence, check

        try:
            evidence = msgspec.convert(self.evidence, Evidence)
        except msgspec.ValidationError as error:
            raise NotProved(f"The evidence does not fit its schema: {error}.") from None
        return self.stating(check(self.loop(), evidence), self.evidence)

    def loop(self) -> ClosedLoop:
        return without_streams(ClosedLoop.of(self.plant, self.controller, self.observation))

    def verify(self) -> bool:
        """Return True only if the stored evidence proves the stored claim. Needs no solver.

        The claim of a refuted certificate is that the loop fails, so read `status` as well. An
        inconclusive certificate has no claim, and gives False.
        """
        return self.status != "inconclusive" and not self.faults()

    def faults(self) -> list[str]:
        """Return each way in which this certificate says what its evidence does not."""
        if self.status == "inconclusive" and not (self.claim or self.values or self.facts or self.covers_start):
            return []
        if not self.names_controller:
            return ["its controller holds code, and was not saved with it"]
        try:
            # A controller may bring its own proof of convergence, but none of a capacity.
            checker = None if self.kind == "capacity" else self.controller
            proved = self.checked() if checker is None else checker.check(self)
        except (NotProved, InputError) as error:
            return [str(error)]
        if proved.status != self.status:
            return [f"the evidence gives {proved.status!r}. {proved.reason}".strip()]
        stored, supported = self._said(), proved._said()
        return [
            f"{name} is stored as {stored.get(name)!r}, but the evidence gives {supported.get(name)!r}"
            for name in stored | supported
            if stored.get(name) != supported.get(name)
        ]

    def _said(self) -> dict[str, object]:
        """All that it claims. Sentences count only where there is no data that they are written from."""
        said: dict[str, object] = {"kind": self.kind, "scope": self.scope, "covers_start": self.covers_start}
        said |= {f"the value {name}": value for name, value in self.values.items()}
        if self.facts is None:
            return said | {"claim": self.claim, "reason": self.reason, "assumptions": tuple(self.assumptions)}
        return said | {name: getattr(self.facts, name) for name in ("statement", "coverage", "premises")}

    @property
    def omits(self) -> str:
        """What of the plant's own a certified claim leaves out: "start", "parameter values", both, or nothing."""
        if self.facts is not None:
            return self.facts.omits
        return "start" if self.status == "certified" and not self.covers_start else ""

    @property
    def headline(self) -> str:
        """The status and the scope, and what keeps the claim from being one about the plant's own outbreak."""
        if self.facts is not None:
            return wording.headline(self.facts)
        verdict = self.status + (f" ({self.scope})" if self.scope else "")
        return f"{verdict}, but NOT for the plant's own start" if self.omits else verdict

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the certificate, with its plant and controller, as JSON. Return the path."""
        text, target = self.to_json(), Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target, text)
        return target

    def to_json(self) -> str:
        """The text of its file. A controller that holds code is left out, and the file then does not verify."""
        names = ("status", "kind", "scope", "covers_start", "claim", "assumptions", "reason", "values", "published")
        fields = {name: getattr(self, name) for name in names}
        fields["facts"] = self.facts and {
            name: msgspec.to_builtins(getattr(self.facts, name)) for name in ("statement", "coverage", "premises")
        }
        fields["plant"] = self.plant.to_dict()
        fields["controller"] = NOT_SAVED if not self.names_controller else self.controller and self.controller.to_dict()
        fields["observation"] = self.observation and self.observation.to_dict()
        fields["evidence"] = self.evidence
        try:
            return file_text(VERSION, fields)
        except TypeError:
            return file_text(VERSION, fields | {"controller": NOT_SAVED})

    def stress_test(self, t_final: float | None = None, *, paths: int = 2000, seed: int = 0) -> StressTest:
        """Simulate from the plant's own start and from adverse ones, and set the result against the claim."""
        from epictrl.certificates.set_point_stress import stress_set_point
        from epictrl.certificates.stress import stress_test

        claim = self.facts and msgspec.structs.replace(self.facts, values=dict(self.values))
        if claim and isinstance(claim.statement, Stays):
            return stress_set_point(self.loop(), claim, claim.statement, t_final, paths=paths, seed=seed)
        return stress_test(self.loop(), claim, self.evidence, t_final, paths=paths, seed=seed)

    def __repr__(self) -> str:
        return f"<Certificate {self.headline}: {self.claim or self.reason}>"

    def __str__(self) -> str:
        return self.summary()

    def summary(self, *, published: bool = True) -> str:
        """The certificate as text. `published` is the one part of it that `verify` does not check."""
        lines = [self.headline]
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
