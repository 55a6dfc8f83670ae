"""Points at which to compare two ways of writing one operator, when no ranges are known."""

import numpy as np

from ..support.arrays import Array
from .theta import Theta

#: So many points lie near the centre.
_NEAR = 40
#: The other points are at most so many.
_MOST_POINTS = 4096
#: They, and the values of θ at them, hold at most so many numbers.
_MOST_NUMBERS = 2**21
#: They reach so many powers of ten from the centre.
_DECADES = 30


def scattered(theta: Theta, centre: Array) -> Array:
    """Seeded points: near `centre`, then ever more decades away, and last on θ's thresholds."""
    random = np.random.default_rng(0)
    count = int(np.clip(_MOST_NUMBERS // max(len(centre), theta.size), _NEAR, _MOST_POINTS)) // 4
    shape = (count, len(centre))
    unit = np.where(centre == 0, 1.0, centre)

    attempt = np.arange(_NEAR)[:, None]
    near = centre + 0.2 * (1 + attempt % 8) * abs(unit) * random.uniform(-1, 1, (_NEAR, len(unit)))
    near = np.where((centre == 0) & (attempt % 2 == 0), abs(near), near)

    decades = _DECADES * np.linspace(0.1, 1, count)[:, None] ** 2
    far = unit * 10 ** (decades * random.uniform(-1, 1, shape))
    groups = [far, far * random.choice([-1, 1], shape)]
    thresholds = theta.thresholds()
    if len(thresholds):
        on = random.choice(np.concatenate([thresholds, -thresholds, [0.0]]), shape)
        beside = on * (1 + random.uniform(-1, 1, shape) * 10 ** random.uniform(-6, 0, shape))
        groups = [beside, *groups, on]
    # In a group's odd rows, half of the parameters stay near the centre.
    stays = (random.random(shape) < 0.5) & (np.arange(count)[:, None] % 2 == 1)
    return np.vstack([near, *(np.where(stays, near[0], group) for group in groups)])
