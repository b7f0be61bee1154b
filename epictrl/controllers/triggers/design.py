"""The loosest threshold of a trigger that is certified."""

import contextlib
import itertools

from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.logistic import Volterra
from epictrl.certificates.search.lmi import searching
from epictrl.certificates.search.portfolio import Portfolio
from epictrl.errors import DesignError
from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop

_NONE = (
    "No Lyapunov function was found that passes the check, for any threshold. Raise the gain, shorten the dwell time "
    "if there is one, or narrow region=."
)
# Where any threshold would do, the design still needs a number.
_LOOSEST = 1e6


def loosest_threshold(loop: ClosedLoop, asked: Setting, solver: str | None) -> float:
    """The loosest whose claim is not merely local, and holds through saturation."""
    try:
        with searching():
            portfolio = Portfolio(loop, asked, solver, unaided=True)
            tried = False
            for family in itertools.chain(portfolio.logistic(Volterra()), portfolio.on(portfolio.design_settings())):
                tried = True
                with contextlib.suppress(NotProved):
                    if (reach := family[-1].reach()) is not None:
                        reach.proof.check(loop.loosened(reach.up_to), family[-1].setting)
                        return min(reach.up_to, _LOOSEST)
            raise NotProved(_NONE) if tried else portfolio.settings.obstacles[0]
    except NotProved as obstacle:
        raise DesignError(f"No threshold is certified for this gain. {obstacle}") from None
