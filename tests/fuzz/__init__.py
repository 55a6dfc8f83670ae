"""Random UFL forms, on which the bounds are compared with DOLFINx's assembly and a dense SVD.

Each seed is one problem. It must end in right bounds, or in a refusal, which is an `SCMError`.
Only the public interface of the package is used.

    make fuzz                                   5,000 seeds in the real build
    make fuzz BUILD=complex SEEDS=1000:2000     a range of seeds in the complex build
    make fuzz SEEDS=1234                        print one problem, and run it with its traceback

    dice            the random choices of a seed
    geometry        the mesh, its tags, a submesh, and the measures
    fields          the spaces, the units of their components, and the Dirichlet conditions
    coefficients    the parameters, and random functions of them and of position
    problem         the form, the inner product, the load and the output
    oracle          the true values
    trial           gives one problem to the package, and judges what comes back
    tally           counts the verdicts, and says whether a run has passed
    worker          runs seeds in another process, which may crash or hang

A change to the generator gives each seed another problem, so `test_fuzz.py` then needs new seeds.
"""
