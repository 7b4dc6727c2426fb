"""The cost model and the annealer. No MPI is needed."""

import _halomul

_halomul.require_own("shared")

from balance.api import balance
from balance.model.machine import Machine
from shared.base.errors import InputError, InputWarning
from shared.bundles import Bundles

__all__ = ["Bundles", "InputError", "InputWarning", "Machine", "balance"]
