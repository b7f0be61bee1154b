from . import plants as plants
from .certificates.certificate import Certificate as Certificate
from .controllers.base import Controller as Controller
from .controllers.feedback import Feedback as Feedback
from .controllers.sampled import SampledFeedback as SampledFeedback
from .controllers.schedule import Schedule as Schedule
from .controllers.triggers import QuadraticTrigger as QuadraticTrigger
from .controllers.triggers import RelativeTrigger as RelativeTrigger
from .errors import DesignError as DesignError
from .errors import EpictrlError as EpictrlError
from .errors import EpictrlWarning as EpictrlWarning
from .errors import InputError as InputError
from .errors import SimulationError as SimulationError
from .model import Plant as Plant
from .simulation import Law as Law
from .simulation import Observation as Observation
from .simulation import Run as Run
from .simulation import simulate as simulate

__version__: str
