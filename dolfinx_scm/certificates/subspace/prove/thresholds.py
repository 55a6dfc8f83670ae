"""The numbers that steer the prover of the subspace bound, each with its reason.

None of them enters a bound. A poor value costs eigenproblems or vectors, and never correctness.
"""

# When to begin.

#: With fewer unknowns than this, a block of modes leaves no rest to speak of.
LEAST_SIZE = 24
#: Negative eigenvalues are counted at the ends of this many axes. Each count is a factorisation.
SURVEYED_AXES = 3
#: Control points that pile up are the other sign of resonances. So singular values are looked at
#: once there are this many, and again after each doubling.
MANY_CONTROLS = 8
#: That sign is weaker than a count that changes, so a mode must then lie below this share of the
#: block's last one, and α below this share of the goal.
WIDE_LEAD = 0.3

# How to share the work between the floor and W.

#: V takes at most this share of W's limit, to leave room for other vectors.
SHARE_OF_W = 2 / 3
#: V takes at most this share of the unknowns, to leave a rest for the floor to bound.
SHARE_OF_SPACE = 1 / 2
#: One point may add this many vectors to W before its floor is raised instead, and three times as
#: many before it is left to the patches.
PATIENCE = 24
#: W grows along at most this many weak directions at once. More would mostly be wasted.
DIRECTIONS = 3
#: A point whose β is below this share of the floor lies near a resonance. Residuals converge
#: slowly there, so it gets inverse iteration.
RESONANT = 0.1
#: That iteration takes at most this many vectors, whose solves cost about as much as its LU.
INVERTED = 8
#: The gap must be this many times the subspace's rounding, or W cannot close it.
ABOVE_ROUNDING = 8
#: Once W is full, patches alone get this many eigenproblems by default, so that the run ends.
AFTER_THE_LIMIT = 200
#: Away from V, a flat reference has this many times a wave's largest mass term. So V takes the
#: modes up to twice the highest frequency, and the mass term costs the floor only a quarter.
DEEPER = 4.0
