"""Event-triggered feedback: its laws, their proofs and their design."""

from epictrl.controllers.triggers.controller import QuadraticTrigger, RelativeTrigger

__all__ = ["QuadraticTrigger", "RelativeTrigger"]
