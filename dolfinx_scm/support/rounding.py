"""The allowances by which bounds give way to floating-point rounding, each with its reason.

An allowance is a relative error. Its user multiplies it by the size of what was computed, and
moves the result by that much towards the safe side.

The reasons rest on two facts. One operation on floats errs by at most EPS/2 times its result. So,
to first order, a sum of n products errs by at most n·EPS/2 times the sum of their moduli, in
whatever order it is added. Complex arithmetic adds a factor below 3 for each product.

Each allowance says which of three kinds it is:

- *Derived*: it follows from these facts, with room to spare.
- *An estimate*: the worst case is larger, or depends on a library that promises nothing. The value
  covers what happens in practice, where errors of both signs cancel.
- *A threshold*: it decides what counts as rounding, and is not itself taken off a bound.

A margin of a few EPS for the operations on one line, such as `x * (1 - 4 * EPS)`, stays on that
line, where the operations can be counted. docs/guarantees.md says what the estimates mean for a
bound.
"""

from .arrays import EPS

# The matrices of the mesh's size.

#: The error of a product or a direct solve with the Gram matrix X, relative to the size of X scaled
#: to a unit diagonal. Times the condition number of that matrix, it is a relative error in the
#: norm of X. An estimate: a row with n entries can err by n·EPS/2, and a factorisation by more,
#: but their errors add up like a random walk. What a trial solve shows beyond rounding is added.
GRAM_SOLVE_ROUNDING = 8 * EPS

#: How far PXPᴴ may be from X, relative to its size, for a pairing P of the fields to count as
#: keeping the norm. A threshold: it is half of `GRAM_SOLVE_ROUNDING`, which therefore covers it.
PAIRED_NORM_ROUNDING = 4 * EPS

#: The error of a row of a sparse product or solve in a reduced model's residual, relative to the
#: sum of its terms' moduli. An estimate: it is the worst case for four terms. Longer rows can err
#: by more, but not all rows at once, and it is the norm over all rows that counts.
SPARSE_ROW_ROUNDING = 2 * EPS

#: The error of an entry of a reduced model's Gram matrix, relative to the product of the two
#: vectors' norms. An estimate: the entry is a sum over the whole mesh. This is the worst case for
#: 2·10⁴ terms, and the size of a random walk for 4·10⁸.
MESH_SUM_ROUNDING = 1e4 * EPS

#: The relative error that assembly and a product leave in each entry of a matrix, from which
#: `verify` tells the accuracy of its truth. An estimate: an entry is a short sum over a few cells.
MATRIX_ENTRY_ROUNDING = 4 * EPS

#: What reading a term's integrand adds to its measured misfit, relative to the term's size. An
#: estimate: it stands for the rounding of the two assemblies that were compared to measure it.
INTEGRAND_ROUNDING = 32 * EPS


def output_rounding(num_dofs: int) -> float:
    """The error of an output's value on one function, relative to the sum of its terms' moduli.

    An estimate: the value is a sum over the whole mesh, whose errors add up like a random walk.
    The worst case would be num_dofs·EPS/2.
    """
    return float(EPS * (2 + num_dofs**0.5 / 4))


# The coefficients θ(μ), and coefficients that vary in space.

#: The error of one operation on Taylor models, relative to the size of its result. It is sixteen
#: roundings, which is derived for sums and products in a few parameters. For `exp`, `log` and the
#: like it is an estimate, which takes NumPy's values to be good to a few units in the last place.
TAYLOR_MODEL_ROUNDING = 8 * EPS

#: The error of one of SciPy's Bessel functions, relative to its envelope and for each unit of its
#: argument. An estimate: the values are good to a few hundred units in the last place, and this is
#: 4,500.
BESSEL_ROUNDING = 1e-12

#: The error of one operation on discs of the complex plane, relative to the largest modulus in its
#: result. An estimate, and far above need: discs only have to bound a function roughly.
DISC_ROUNDING = 1e-12

#: How far DOLFINx's data, and the two sides of a comparison in a form, may be from our own values,
#: relative to their size. An estimate: compiled code may order a formula's operations differently.
COMPILED_FORMULA_ROUNDING = 8 * EPS

#: The two sides of a comparison in θ count as tied if a relative change of this size, in a side or
#: in one parameter, could make them equal. A threshold.
TIE_ROUNDING = 64 * EPS

#: The error of an interpolated formula's value, relative to its largest one. An estimate. Twice
#: what a change in the last digits of its arguments does to the formula is added.
INTERPOLATED_FORMULA_ROUNDING = 16 * EPS

#: The error of a multilinear fit at a corner of its bin, relative to the sum of its coefficients'
#: moduli. Derived: in three dimensions the fit is a sum of eight products, and is evaluated once to
#: measure what it misses and once at the corner.
BIN_FIT_ROUNDING = 32 * EPS


def hull_rounding(num_parameters: int) -> float:
    """The error of a Taylor model's value at a vertex of its hull, relative to the model's size.

    Derived: for P parameters the value is a sum of 1 + P + P² terms, which errs by at most
    (1 + P + P²)·EPS/2.
    """
    return (num_parameters**2 + 8) * EPS


# The small problems of the online stage.

#: The share by which the two planes that bound β on a proved cell give way to the rounding of their
#: evaluation. An estimate, and far above need: a plane is a sum of one term for each parameter,
#: and this covers terms that are 10⁵ times as large as their sum.
CELL_PLANE_ROUNDING = 1e-9

#: The share of the tolerance that the allowance for rounding may take, for a cell to count as
#: resolved by a projection. A threshold: it is small since the basis can still grow, and its
#: rounding with it.
ROUNDING_SHARE_OF_TOLERANCE = 2e-3

#: The error of summing and solving a reduced model's small system, relative to the sum of the norms
#: of the residual's terms. An estimate, as `SPARSE_ROW_ROUNDING` is, for a stable dense solver.
REDUCED_SYSTEM_ROUNDING = 2 * EPS

#: The error of a reduced model's normal equations, relative to the product of the sizes of their
#: two factors. An estimate: forming the products and solving each add a few roundings.
NORMAL_EQUATIONS_ROUNDING = 8 * EPS


def dot_product_rounding(length: int) -> float:
    """The error of a sum of `length` products, relative to the sum of their moduli.

    Derived: it covers the sum and eight roundings in the data, twice over.
    """
    return (length + 8) * EPS


def block_rounding(num_terms: int, order: int) -> float:
    """The error of an eigenvalue of a small Hermitian Σ θ_q C_q, relative to Σ |θ_q| ‖C_q‖.

    The first part is derived, and covers the sum over the terms twice over. The second is an
    estimate for a change of basis and for LAPACK, which promises only an error that grows
    modestly with the order of the matrix.
    """
    return (num_terms + 16 * order) * EPS


def change_of_basis_rounding(order: int) -> float:
    """The error of an entry of ZᴴCZ for matrices of this order, relative to that of |Z|ᵀ|C||Z|.

    Derived: each of the two products is a sum of `order` terms, and is covered twice over.
    """
    return 2 * (order + 2) * EPS
