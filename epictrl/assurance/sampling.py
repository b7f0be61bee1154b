"""Put a question to fresh paths: at its step until the bounds decide, and then again at half the step."""

from collections.abc import Callable

import numpy as np

from epictrl.assurance.bounds import Tally, count_until_decided
from epictrl.assurance.draws import described, own_seed
from epictrl.assurance.outcome import Outcome
from epictrl.assurance.trial import Trial
from epictrl.loop.law import Array

# A path that calls Python may solve a problem at each sample.
_FIRST_BATCH, _FIRST_BATCH_IN_PYTHON = 1024, 8


def sample(trial: Trial, progress: Callable[[float], None] | None = None) -> Outcome:
    question = trial.question
    random, keeps_draws = trial.is_random(), described(question.uncertain) is None
    warnings: list[str] = []
    draws: dict[str, list[Array]] = {}
    done = 0

    def tally(halved: bool) -> Tally:
        def count_broken(number: int, size: int) -> int:
            if trial.ties_paths:
                return sum(count_in_run(1, number, path) for path in range(size))
            return count_in_run(size, number)

        def count_in_run(size: int, *place: int) -> int:
            nonlocal done
            seed = own_seed("assurance", question.seed, int(halved), *place)
            broken, run = trial.run(seed, size, halved=halved, done=done, diagnosed=not done)
            done += size
            warnings.extend(run.warnings)
            for name, values in run.draws.items() if keeps_draws else ():
                draws.setdefault(name, []).append(values)
            if progress:
                progress(done / (2 * question.paths))
            return int(broken.sum())

        if not random:
            return Tally(count_broken(0, 1), 1)
        first = _FIRST_BATCH_IN_PYTHON if trial.calls_python else _FIRST_BATCH
        return count_until_decided(count_broken, question.risk, question.confidence, first, question.paths)

    tallies = [tally(halved=False)]
    if not random or tallies[0].status(question.risk, question.confidence) != "undecided":
        tallies.append(tally(halved=True))
    if progress:
        progress(1.0)
    return Outcome(
        random, tuple(tallies), tuple(warnings), {name: np.concatenate(each) for name, each in draws.items()}
    )
