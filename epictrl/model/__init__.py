"""The modelling language: expressions, flows and `Plant`."""

from epictrl.model.evaluation import NumpyOps, evaluate
from epictrl.model.features import Feature
from epictrl.model.flows import Flow
from epictrl.model.names import TIME, symbol
from epictrl.model.parser import parse
from epictrl.model.plant import Plant

__all__ = ["TIME", "Feature", "Flow", "NumpyOps", "Plant", "evaluate", "parse", "symbol"]
