"""A certificate's first line. "certified" alone reads as a proof that the user's own outbreak ends, so the line says
where that is not what was proved. It is made only of parts that `verify` checks."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epictrl.certificates.certificate import Certificate

CONVERGENCE, SET_POINT, NECESSARY_CONDITIONS = "convergence", "set point", "necessary conditions"

# The words by which an assumption says that the claim leaves out something of the plant's own.
_LEFT_OUT = {"start": ("plant's own x0", "plant's own start"), "parameter values": ("is not among them",)}


def subject(certificate: Certificate) -> str:
    """What the claim is about. Empty without one."""
    if certificate.status == "inconclusive":
        return ""
    if "residual" in certificate.values:
        return NECESSARY_CONDITIONS
    return SET_POINT if "bound" in certificate.values else CONVERGENCE


def left_out(certificate: Certificate) -> str:
    """What of the plant's own a certified claim does not cover: "start", "parameter values", both, or nothing."""
    text = " ".join(certificate.assumptions) if certificate.status == "certified" else ""
    return " or ".join(what for what, phrases in _LEFT_OUT.items() if any(each in text for each in phrases))


def headline(certificate: Certificate) -> str:
    if subject(certificate) == NECESSARY_CONDITIONS:
        verdict = "necessary conditions only (no proof of stability or optimality)"
    else:
        verdict = certificate.status + (f" ({certificate.scope})" if certificate.scope else "")
    return f"{verdict}, but NOT for the plant's own {missing}" if (missing := left_out(certificate)) else verdict
