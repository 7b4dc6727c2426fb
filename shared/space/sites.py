"""A site is an atom in one periodic image. Its key is one integer that sorts by atom, then image.

The atom is named by its place in some order, and the image counts cells between wrapped positions.
Moving a site by whole cells adds a constant to its key, which is the paper's `k_off`.
"""

import numpy as np

from shared.base.arrays import Array
from shared.base.errors import InputError
from shared.base.jit import inner, jit

_AXIS_BITS = 11
IMAGE_BITS = 3 * _AXIS_BITS
PLACE_BITS = 63 - IMAGE_BITS
BAND_BITS = 20  # a *band* is the places that differ in so many low bits. Its atoms have one block size
MOST_CELLS = (1 << _AXIS_BITS - 1) - 1
_WEIGHTS = np.array([1 << 2 * _AXIS_BITS, 1 << _AXIS_BITS, 1])
UNSHIFTED = int(MOST_CELLS * _WEIGHTS.sum())


class OutOfReach(InputError):
    """A block lies more cells away than a site's key can say."""


def check_reach(cells: float) -> None:
    if cells > MOST_CELLS:
        raise OutOfReach(
            f"blocks would reach {cells:,.0f} cells away and the limit is {MOST_CELLS:,}: "
            "check the cut-off or the shifts, or repeat the cell"
        )


def keys(places: Array, images: Array | None = None) -> Array:
    unshifted = (places.astype(np.int64) << IMAGE_BITS) + UNSHIFTED
    if images is None:
        return unshifted
    check_reach(max(int(images.max(initial=0)), -int(images.min(initial=0))))
    return unshifted + translation(images)


@inner
def key_of(place: int) -> int:
    """Returns the key of the site that is not shifted."""
    return (place << IMAGE_BITS) + UNSHIFTED


@inner
def band_of(key: int) -> int:
    return key >> IMAGE_BITS + BAND_BITS


def places(site_keys: Array) -> Array:
    return site_keys >> IMAGE_BITS


def translations(site_keys: Array) -> Array:
    """What moving to each site's image adds to a key."""
    return (site_keys & (1 << IMAGE_BITS) - 1) - UNSHIFTED


def images(site_keys: Array) -> Array:
    shifted = site_keys[:, None] >> np.array([2 * _AXIS_BITS, _AXIS_BITS, 0])
    return (shifted & (1 << _AXIS_BITS) - 1) - MOST_CELLS


def translation(cells: Array) -> Array:
    """What moving by these cells adds to a key."""
    return cells @ _WEIGHTS


def mirrored(row_places: Array, site_keys: Array) -> Array:
    """Returns the keys of the transposes of the blocks in these rows at these sites."""
    return keys(row_places) - translations(site_keys)


@inner
def image_along(key: int, axis: int) -> int:
    return (key >> (2 - axis) * _AXIS_BITS & (1 << _AXIS_BITS) - 1) - MOST_CELLS


@jit
def atoms_of(site_keys: Array) -> tuple[Array, Array]:
    """The distinct places of sites that ascend, and which of those each site has."""
    found, numbers, count = np.empty(len(site_keys), np.int64), np.empty(len(site_keys), np.int64), 0
    for n, key in enumerate(site_keys):
        count += n == 0 or key >> IMAGE_BITS != site_keys[n - 1] >> IMAGE_BITS
        found[count - 1], numbers[n] = key >> IMAGE_BITS, count - 1
    return found[:count], numbers


@jit
def farthest(site_keys: Array) -> int:
    """The most cells that any site lies away along an axis."""
    most = 0
    for key in site_keys:
        most = max(most, abs(image_along(key, 0)), abs(image_along(key, 1)), abs(image_along(key, 2)))
    return most
