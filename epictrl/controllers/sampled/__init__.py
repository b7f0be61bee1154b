"""Feedback on discrete observations: its law, its proofs and its design."""

from epictrl.controllers.sampled.controller import SampledFeedback

__all__ = ["SampledFeedback"]
