"""Case tables, fitting a plant to them, and what they say of today and tomorrow."""

from epictrl.data.backtesting import Backtest, backtest
from epictrl.data.fitting.entry import fit, nowcast
from epictrl.data.fitting.outlook.forecast import Forecast
from epictrl.data.fitting.outlook.nowcast import Nowcast
from epictrl.data.fitting.result import Fit
from epictrl.data.tables.cases import read_cases

__all__ = ["Backtest", "Fit", "Forecast", "Nowcast", "backtest", "fit", "nowcast", "read_cases"]
