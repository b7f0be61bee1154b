"""The published models, one module a paper, each written in the language that users write in."""

from epictrl.plants.alertness import AlertSEIR
from epictrl.plants.isolation import IsolationSIR
from epictrl.plants.logistic import LogisticSI
from epictrl.plants.published import PublishedPlant
from epictrl.plants.thresholds import Threshold, Thresholds
from epictrl.plants.treatment import TreatmentSIR
from epictrl.plants.vaccination import VaccinationSEIAR, VaccinationSEIR, VaccinationSIR

PUBLISHED: dict[str, type[PublishedPlant]] = {
    plant.__name__: plant
    for plant in (
        IsolationSIR,
        AlertSEIR,
        LogisticSI,
        VaccinationSIR,
        VaccinationSEIR,
        VaccinationSEIAR,
        TreatmentSIR,
    )
}

__all__ = [
    "PUBLISHED",
    "AlertSEIR",
    "IsolationSIR",
    "LogisticSI",
    "PublishedPlant",
    "Threshold",
    "Thresholds",
    "TreatmentSIR",
    "VaccinationSEIAR",
    "VaccinationSEIR",
    "VaccinationSIR",
]
