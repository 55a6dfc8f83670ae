"""The random choices of one seed."""

import math
import random

#: So many consecutive seeds share their compiled forms, because compiling takes most of the time.
SEEDS_PER_STRUCTURE = 25


class Die(random.Random):
    """A stream of random choices."""

    def chance(self, probability):
        return self.random() < probability

    def pick(self, **weights):
        """One of the keywords, each as often as its weight says."""
        return self.choices(list(weights), list(weights.values()))[0]

    def sign(self):
        return self.choice([-1.0, 1.0])

    def decimal(self, low, high):
        """A number with three decimal places, as a user would type it."""
        return round(self.uniform(low, high), 3)

    def magnitude(self, low, high):
        """A number with two digits, equally likely in each decade."""
        return float(f"{math.exp(self.uniform(math.log(low), math.log(high))):.1e}")


class Dice:
    """The two streams of a seed.

    Attributes:
        structure: Decides all that the form compiler sees. Neighbouring seeds share it, so what is
            drawn from it must never depend on `data`.
        data: Decides the rest: the size of the mesh, the tags, the box, and the values of
            Constants and Functions.
    """

    def __init__(self, seed):
        self.structure = Die(f"structure {seed // SEEDS_PER_STRUCTURE}")
        self.data = Die(f"data {seed}")
