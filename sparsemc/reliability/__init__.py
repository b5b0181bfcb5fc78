"""Shock and maintenance models, which compile into chains and phase-type laws."""

from sparsemc.reliability.opportunity.model import OpportunityReplacement
from sparsemc.reliability.optimum import Optimum
from sparsemc.reliability.repairable.estimation import estimate_rates
from sparsemc.reliability.repairable.failures import FailureModel
from sparsemc.reliability.repairable.system import RepairableSystem
from sparsemc.reliability.shocks.birth_shocks.age_replacement import AgeReplacement
from sparsemc.reliability.shocks.birth_shocks.model import BirthShocks
from sparsemc.reliability.shocks.run_shocks.model import RunShocks
from sparsemc.reliability.shocks.run_shocks.wear import WearAndShocks

__all__ = [
    "AgeReplacement",
    "BirthShocks",
    "FailureModel",
    "OpportunityReplacement",
    "Optimum",
    "RepairableSystem",
    "RunShocks",
    "WearAndShocks",
    "estimate_rates",
]
