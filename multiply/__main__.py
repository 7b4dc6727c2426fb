"""mpirun python -m multiply [density]"""

import sys

from multiply.commands import density, launch, product
from multiply.storage.opening import remembering_surveys


def main() -> None:
    with remembering_surveys():
        if sys.argv[1:2] == ["density"]:
            density.main(sys.argv[2:])
        else:
            product.main(sys.argv[1:])


if __name__ == "__main__":
    launch.run(main)
