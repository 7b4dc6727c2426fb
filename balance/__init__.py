"""The cost model and the annealer. No MPI is needed."""

from balance.api import balance
from balance.machine import Machine
from shared.bundles import Bundles
from shared.errors import InputError, InputWarning

__all__ = ["Bundles", "InputError", "InputWarning", "Machine", "balance"]
