"""A few dozen seeds of the generator. `make fuzz` runs thousands."""

import pytest

from .tally import Verdict, complaints, summary
from .trial import judge
from .worker import verdicts

#: On these seeds release 0.3.0 gave a bound on the wrong side: on the last in a complex build, and
#: on the others in a real one.
ONCE_WRONG = {
    "multipliers of opposite signs, coupled by the inner product": 25,
    "atan2 on its cut": 1151,
    "one tag in the MeshTags of two blocks": 1375,
    "two rules on one measure, which FFCx does not add up": 1393,
    "a theta whose square underflows": 1877,
    "a checkpoint for like fields, after a change of sign": 1878,
    "the imaginary part of a root": 402,
}
#: Most of these share the compiled forms of the seeds above. Those from 200 have reduced models.
FURTHER_SEEDS = [26, 27, *range(200, 212), *range(403, 413), 1152, 1882]


@pytest.mark.complex
def test_random_forms_get_right_bounds_or_a_refusal():
    found = [judge(seed) for seed in [*ONCE_WRONG.values(), *FURTHER_SEEDS]]
    assert not complaints(found), summary(found)


@pytest.mark.parametrize(
    ("outcome", "count"), [("wrong", 1), ("raised", 1), ("refused", 6), ("vacuous", 5)]
)
def test_a_run_fails_on_one_fault_or_on_many_useless_answers(outcome, count):
    right = [Verdict(seed, "right") for seed in range(20)]
    assert not complaints(right)
    assert complaints(right + [Verdict(20 + k, outcome) for k in range(count)])


def test_the_long_run_goes_on_after_a_seed_that_does_not_answer():
    found = [(verdict.seed, verdict.outcome) for verdict in verdicts([0, 1], timeout=0.01)]
    assert found == [(0, "hung"), (1, "hung")]
