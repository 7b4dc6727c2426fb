"""mpirun python -m multiply [density | bands | dos]"""

import importlib
import sys

from _halomul import collect_garbage_seldom
from multiply.commands import launch, product
from shared.base.output import guarding_inputs


def main() -> None:
    with guarding_inputs():
        if sys.argv[1:2] in (["density"], ["bands"], ["dos"]):
            importlib.import_module(f"multiply.commands.{sys.argv[1]}").main(sys.argv[2:])
        else:
            product.main(sys.argv[1:])


if __name__ == "__main__":
    collect_garbage_seldom()
    launch.run(main)
