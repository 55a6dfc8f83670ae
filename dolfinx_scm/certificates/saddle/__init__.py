"""What is known of a saddle point A = [[K, Bᴴ], [B, −C]], block by block.

The certificate is in `bound.py`. Its two floors are in `brezzi.py` and `min_theta.py`.

K acts on the primal unknowns u, and B ties them to the multipliers p. All is in X-orthonormal
coordinates.

The multipliers are the fields with no diagonal block, or else the smallest field. The rows of a
field may change their sign, which leaves β as it is. Every term is then checked: all but its K must
be Hermitian, X must couple neither the two groups nor two fields of opposite signs, and a null
space must split between the groups. If a check fails, or no floor below can reach the gap at a
point, the patches serve as before.

The Brezzi floor
----------------

The floors under α, applied to K alone, give α ⪯ Herm K ⪯ γ. A bound ν on the norm of its skew part
gives Herm(K⁻¹) ⪰ 1/γ̃, with γ̃ = γ + ν²/α. The few multipliers that B controls most weakly form V,
which is set aside.

For the other multipliers, take B̄ at a control point and any number k. Since the difference is a
square,

C + BBᴴ/γ̃ ⪰ C + Herm((2kB − k²B̄)B̄ᴴ)/γ̃.

The right side is linear in θ, so a box and constraints bound its least eigenvalue by some η₀. We
call that a Schur patch. It takes C of any sign, and so serves stabilised forms, whose B alone is
singular. Where one patch is not enough, later ones measure u in the norm of their own K̄, in which
they are nearly exact at the control point.

Away from V each group now has a floor, η_u or η_p. Write Λ for the diagonal matrix of these.

- K Hermitian. The positive eigenvalues are at least α. For any η_u > 0 and η_p = η₀γ/(γ + η_u), the
  matrix C + B(K + η_u)⁻¹Bᴴ is at least η_p. So −A ⪰ Λ on a space as large as the multipliers'.
  With equal floors and C = 0 this is the bound of Rusten and Winther (1992).
- K not Hermitian, as in Oseen flow, and C ⪰ 0. Testing with (u, −p) bounds the blocks of A⁻¹ by
  1/α, 1/√(αη₀) and 1/η₀. So with η_u = κα and η_p = (1 − κ)η₀, for any κ in (0, 1), the matrix [[0,
  Aᴴ], [A, 0]] is at least Λ on half of its space, and at most −Λ on another half. What C lacks of
  being semidefinite is taken off.

The weak multipliers
--------------------

Let H be −A or that doubled matrix. Extend V to columns Θ with VᴴΘ = I, in a small space W. For
each group f, let R_f be its rows of (H − s)Θ, without those of V. Take x = Θc + y, with y in the
space on which H ⪰ Λ. Minimising over y leaves xᴴ(H − s)x ≥ cᴴF c, with

F = Θᴴ(H − s)Θ − Σ_f R_fᴴR_f / (η_f − s).

So if F has as many positive eigenvalues as V has vectors, and s is below the floors, then by the
min-max principle the weak eigenvalues of H exceed s. The space on which H ⪯ −Λ gives an upper
bound in the same way, with −η_f for η_f. F is the Schur complement of a small arrow-shaped matrix,
so each bound is one eigenvalue of that. The idea is that of Lehmann's bounds.

Residuals count only squared, so W needs little accuracy, and stays small on fine meshes too. It
grows by solves with A(μ) at the points where the residuals cost too much.

The min-theta floor
-------------------

In Darcy flow K is coercive only on the kernel of B. But suppose that A is Hermitian, that B and C ⪰
0 do not change, and that tK̄ ⪯ K ⪯ TK̄ with t ≤ 1 ≤ T. Scale u by √t and p by 1/√t, which leaves B
as it is. Sylvester's law then shows that the least positive eigenvalue is at least t times that of
Ā. Likewise the negative ones are at least 1/T times as large. The integrands give t and T, or else
the ratios of the θ_q do, for semidefinite terms. Each sign has its own references K̄.

A bound for each field
----------------------

With σ below the singular values of C + BK⁻¹Bᴴ, and residual norms r_u and r_p,

‖e_u‖ ≤ r_u/α + r_p/√(ασ), and ‖e_p‖ ≤ r_u/√(ασ) + r_p/σ.

With σ = b²/γ the first is the bound of Gerner and Veroy (2012). F gives σ if the primal rows are
not shifted by s.

Two norms
---------

If the test functions lie in the same space but have a norm Y of their own, all of the above is
worked out for X alone, and then converted (`two_norms.py`). Y must not couple the primal unknowns
and the multipliers. On each of these two sides g, eigenproblems give numbers with
c_g X ⪯ Y ⪯ C_g X (`prove/norm_ratios.py`). The dual norms of a residual's part r_g then satisfy

‖r_g‖²_X′ / C_g ≤ ‖r_g‖²_Y′ ≤ ‖r_g‖²_X′ / c_g,

and ‖r‖²_Y′ is the sum over the two sides.

- By the left inequality, β in both norms is at least β in X alone, divided by √max C_g.
- The gains are the 2 × 2 matrix that the last section gives, from (r_u, r_p) to (‖e_u‖, ‖e_p‖). By
  the left inequality again, they hold for Y once column g is multiplied by √C_g. They bound the
  blocks of A⁻¹, so one over their Frobenius norm is a floor too. It is the sharper one if Y weighs
  the two sides differently, and is used at points but not on cells.
- By the right inequality, a vector of W gives an upper bound if the squares of its residual's two
  parts are weighted by 1/c_g.
"""
