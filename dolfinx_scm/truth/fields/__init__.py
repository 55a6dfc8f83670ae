"""Signs and swaps of an operator's test fields, which keep β and can make it coercive.

`choice.py` decides whether that pays, and `paired.py` verifies and builds the new operator.

Let P take to each field the rows of one field of the same size, with a sign. The k-th unknown of
one takes the place of the k-th of the other, and is weighted by the ratio of their basis functions'
norms, so that the fields' units do not matter. If PXPᴴ = X, then PᴴX⁻¹P = X⁻¹, and so ‖PAw‖_X′ =
‖Aw‖_X′ for every w. Therefore PA has the β of A, and α(PA) ≤ β(A). The run works on PA.

PXPᴴ = X is checked on the matrices, to within rounding. It says that fields of opposite signs are
orthogonal, and that swapped fields have the same constraints and, up to a factor, the same norm.
Declared null vectors must also be those of (PA)ᴴ. If either check fails, A stays as it is.

The choice of P affects only the cost. A coercive matrix has a positive diagonal, so the one
candidate is the pairing whose blocks have positive mean diagonals at all typical points, with the
largest product. Stokes and Darcy flow have none. The candidate is judged at up to three points,
where one field is weakest beside the others. There inertia counts enclose α(PA) within a factor of
1.5, leaving out the negative modes and their neighbours if a small basis can hold them: with
more than a dozen, as for a small cost of control on a fine mesh, it would cost more than it saves.
One more count tells whether β lies below α/(1 − tol). If not, as in nearly incompressible
elasticity, A stays as it is. This takes about five counts a point, and no eigenproblem.

Only `certify` pairs, and only with one norm. It does not if `petsc_options` choose another solver
than LU, which may rely on the symmetry of A.
"""
