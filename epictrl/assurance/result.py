"""`Assurance`: what the paths showed, and its wording. It is a statistical statement, and never a proof."""

import math
import os
import textwrap
from dataclasses import dataclass
from pathlib import Path

from epictrl.assurance.bounds import Status, Tally, fewest_paths, lower_bound, upper_bound
from epictrl.assurance.layout import Figures, assurance_text
from epictrl.assurance.outcome import Outcome
from epictrl.assurance.question import Question
from epictrl.errors import InputError, SimulationError
from epictrl.writing import write_atomically


@dataclass(frozen=True, eq=False, repr=False)
class Assurance:
    """What simulation shows of the chance that a loop passes a capacity or misses a requirement.

    Attributes:
        status: "passed" if that chance is at most the risk that was asked for, and "failed" if it is above, each at
            the step and at half of it. Otherwise "undecided".
        risk: The share of the paths that did so.
        risk_low, risk_high: Bounds on the chance, each of which holds with the confidence that was asked for. They
            are the wider of those at the two steps.
        paths: How many paths were run at the step. The check at half of it runs its own.
        question: What was asked: the loop, the `risk`, the `confidence`, the step `dt` and so on.
        outcome: The counts at each step.
    """

    status: Status
    risk: float
    risk_low: float
    risk_high: float
    paths: int
    question: Question
    outcome: Outcome

    @classmethod
    def of(cls, question: Question, outcome: Outcome) -> "Assurance":
        statuses = {_status(tally, question, outcome) for tally in outcome.tallies}
        lows = highs = [float(tally.broken) for tally in outcome.tallies]
        if outcome.random:
            lows = [lower_bound(*tally, question.confidence) for tally in outcome.tallies]
            highs = [upper_bound(*tally, question.confidence) for tally in outcome.tallies]
        broken, paths = outcome.tallies[0]
        status = statuses.pop() if len(statuses) == 1 else "undecided"
        return cls(status, broken / paths, min(lows), max(highs), paths, question, outcome)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the first batch of paths warned of."""
        return self.outcome.warnings

    @property
    def claim(self) -> str:
        """What was found, in a sentence or two; and, if undecided, what to change."""
        question, outcome = self.question, self.outcome
        first, *halved = outcome.tallies
        if outcome.random:
            counts = [f"{tally.broken:,} of {tally.paths:,}" for tally in outcome.tallies]
            seen = f"{counts[0]} simulated paths failed to keep {question.demand}"
            seen += f"; at half the step, {counts[1]} did." if halved else "."
        else:
            verbs = ["fails to keep" if tally.broken else "keeps" for tally in outcome.tallies]
            steady = "showed no randomness in a few trial runs" if question.holds_code else "has no randomness"
            seen = f"The loop {steady}, and its one simulated path {verbs[0]} {question.demand}."
        if halved and self.status == "undecided" and _status(halved[0], question, outcome) != "undecided":
            return f"{seen} Half the step gives the opposite answer. Give a dt well below {question.dt:g}."
        if not outcome.random:
            return seen
        sure, allowed = f"With {100 * question.confidence:.10g}% confidence", f"{question.risk:g}"
        # A proof holds for each value in a range. This does not.
        drawn = "the nowcast's draws" if question.starts_today else "the uncertain values"
        chance = "the chance of that" + (f", averaged over {drawn}," if question.uncertain else "")
        if self.status == "passed":
            return f"{seen} {sure} {chance} is at most {_up(self.risk_high)}, within the risk of {allowed}."
        if self.status == "failed":
            return f"{seen} {sure} {chance} is at least {_down(self.risk_low)}, above the risk of {allowed}."
        mend = "Allow more paths" + ", or give a smaller dt" * (bool(halved) and question.method != "exact")
        if not question.risk:
            mend = "No number of paths can show a risk of 0"
        elif first.paths < (fewest := fewest_paths(question.risk, question.confidence)):
            mend = f"It takes at least {fewest:,} paths to pass"
        return f"{seen} {sure} {chance} is at most {_up(self.risk_high)}, which may be above {allowed}. {mend}."

    def verify(self) -> bool:
        """Run the same paths again. True only if they decide, and give what is stored; so read `status` as well."""
        return self.status != "undecided" and not self.faults()

    def faults(self) -> list[str]:
        """Run the same paths again, and return each way in which they differ from what is stored."""
        from epictrl.assurance.sampling import sample
        from epictrl.assurance.trial import Trial

        try:
            again = Assurance.of(self.question, sample(Trial(self.question)))
        except (InputError, SimulationError) as error:
            return [str(error)]
        stored, found = self._said(), again._said()
        return [
            f"{name} is stored as {stored[name]!r}, but running it again gives {found[name]!r}"
            for name in stored
            if not _same(stored[name], found[name])
        ]

    def _said(self) -> dict[str, object]:
        counts = {"random": self.outcome.random, "tallies": [list(tally) for tally in self.outcome.tallies]}
        return {name: getattr(self, name) for name in Figures._fields} | counts

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write it as JSON, with all that `epictrl verify` needs to run it again. Return the path."""
        text, target = self.to_json(), Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target, text)
        return target

    def to_json(self) -> str:
        """The text of its file. Raises `InputError` for a controller that holds code."""
        figures = Figures(self.status, self.risk, self.risk_low, self.risk_high, self.paths)
        return assurance_text(figures, self.claim, self.question, self.outcome)

    def __repr__(self) -> str:
        return f"<Assurance {self.status}: {self.claim}>"

    def __str__(self) -> str:
        question = self.question
        how = f"It rests on simulation ({question.method}, dt = {question.dt:g}, seed {question.seed}) of this model."
        lines = [textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="  ") for text in (self.claim, how)]
        return "\n".join([f"assurance {self.status}", *lines])


def _status(tally: Tally, question: Question, outcome: Outcome) -> Status:
    if outcome.random:
        return tally.status(question.risk, question.confidence)
    return "failed" if tally.broken else "passed"


def _same(stored: object, found: object) -> bool:
    """Another build of SciPy may round a bound differently."""
    if isinstance(stored, float) and isinstance(found, float):
        return math.isclose(stored, found, rel_tol=1e-7, abs_tol=1e-14)
    return stored == found


def _up(bound: float) -> str:
    return f"{math.ceil(bound / _last_digit(bound)) * _last_digit(bound):.3g}"


def _down(bound: float) -> str:
    return f"{math.floor(bound / _last_digit(bound)) * _last_digit(bound):.3g}"


def _last_digit(bound: float) -> float:
    return 10.0 ** (math.floor(math.log10(bound)) - 2) if bound > 0 else 1.0
