"""What a plant does when left alone: equilibria, thresholds, growth rates and long-run behaviour."""

import lazy_loader

# This function has the name of its package, which would take its place if it were imported later.
from epictrl.analysis.equilibria.equilibrium import equilibria as equilibria

# The other names are listed in __init__.pyi and imported on first use, since some of them need the simulator.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
