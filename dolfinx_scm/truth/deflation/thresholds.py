"""The numbers that steer deflation, each with its reason.

None of them enters a bound. A poor value costs eigenproblems or vectors, and never correctness.
"""

#: This many modes beyond the negative ones are looked at, which is enough to see a gap.
BLOCK = 16
#: A mode below this share of the block's last one stands clear, and joins V.
CLEAR = 0.7
#: A mode above this share of what remains would only take room, and is put back.
USELESS = 0.95
#: The residual of a mode, relative to the block's last eigenvalue. V need not be accurate, since
#: the floor is proved for V as it is.
MODE_RTOL = 0.05
#: The Krylov restarts for one block. A cluster would take any number.
MODE_RESTARTS = 12
#: A Krylov method finds one copy of a multiple eigenvalue at a time, so it runs several times.
#: After the first few passes an inertia count tells whether there is an end.
PASSES_BEFORE_COUNT = 3
MAX_PASSES = 16
