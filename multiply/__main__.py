"""mpirun python -m multiply [density]"""

import sys

from _halomul import collect_garbage_seldom
from multiply.commands import density, launch, product
from multiply.storage.opening import remembering_files


def main() -> None:
    with remembering_files():
        if sys.argv[1:2] == ["density"]:
            density.main(sys.argv[2:])
        else:
            product.main(sys.argv[1:])


if __name__ == "__main__":
    collect_garbage_seldom()
    launch.run(main)
