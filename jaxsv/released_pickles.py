"""The modules that pickles of the first release name, and that have since moved or gone."""

import sys
from types import ModuleType
from typing import Any

from jaxsv.methods.monte_carlo import geometric_control, martingale_control


class _DroppedPlan:
    """Takes the place of a fit's plan, which `Fit` works out again once it is loaded."""

    def __new__(cls, *fields: Any) -> "_DroppedPlan":
        return super().__new__(cls)


def _of_plans(name: str, *classes: str) -> ModuleType:
    module = ModuleType(name)
    vars(module).update(dict.fromkeys(classes, _DroppedPlan))
    return module


def register_old_modules() -> None:
    modules = {
        "geometric_control": geometric_control,
        "martingale_control": martingale_control,
        "rows": _of_plans("jaxsv.methods.rows", "Expiries"),
        "simulation": _of_plans("jaxsv.methods.simulation", "Plan"),
    }
    sys.modules.update({f"jaxsv.methods.{name}": module for name, module in modules.items()})
