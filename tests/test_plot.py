"""The figures show the numbers that the bounds hold."""

import io

import matplotlib.pyplot as plt
import numpy as np
import problems
import pytest

import dolfinx_scm as scm
from dolfinx_scm import plot


@pytest.fixture(autouse=True)
def render_and_close():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def collection(panel, label):
    (found,) = (x for x in panel.collections if x.get_label() == label)
    return found


def test_the_papers_figure_subdomains_and_convergence(wave):
    bounds = scm.cnnscm(wave.op, wave.train)
    histograms = plot.rounds(bounds, wave.train).axes[1::2]
    for panel, state in zip(histograms, bounds.history, strict=True):
        assert sum(bar.get_height() for bar in panel.patches) == len(wave.train)
        assert f"{state.worst_gap:.3g}" in panel.get_title()
    stars = collection(plot.subdomains(bounds).axes[0], "control point")
    assert (stars.get_offsets() == bounds.history[-1].control_points).all()
    line = plot.convergence(bounds).axes[0].lines[0]
    assert line.get_xydata().tolist() == [[s.num_eigensolves, s.worst_gap] for s in bounds.history]


def test_slices_of_three_parameters():
    problem = problems.two_blocks(4)
    bounds = scm.coercive_scm(problem.op, problem.train)
    panel = plot.rounds(bounds, which=[-1], axes=[1], at=(0.5, 0, 0.05)).axes[0]
    for line, evaluate in zip(panel.lines, (bounds.upper, bounds.lower), strict=True):
        points = [(0.5, x, 0.05) for x in line.get_xdata().ravel()]
        np.testing.assert_allclose(line.get_ydata(), evaluate(points))
    assert plot.subdomains(bounds, axes=(2, 0)).axes[0].get_xlabel() == r"$\mu_{2}$"
    for keywords in ({"axes": (0, 3)}, {"axes": (0, 1, 2)}, {"at": (1, 1)}, {"which": [99]}):
        with pytest.raises(scm.InputError):
            plot.rounds(bounds, **keywords)


@pytest.mark.parametrize("ranges", [[(0, 2), (0, 0)], [(0, 2), (0, 0.5)]])
def test_open_cells_are_shown(ranges):
    op = scm.AffineOperator([np.diag([1.0, 3.0]), np.eye(2)], ["1", "-mu[0] - mu[1]"])
    with pytest.warns(scm.SCMWarning):
        bounds = scm.certify(op, scm.ParameterBox(ranges))
    cells = collection(plot.subdomains(bounds).axes[0], "open cells")
    assert len(cells.get_paths()) == len(bounds.open_cells)


def test_a_reduced_models_convergence():
    op = scm.AffineOperator([np.diag([1.0, 2.0, 3.0]), np.eye(3)], ["1", "mu[0]"])
    rhs, train = scm.rb.assemble_functional(op, [np.ones(3)], ["1"]), np.linspace(0, 1, 9)
    model = scm.rb.greedy(op, rhs, scm.certify(op, train), train, tol=1e-9)
    assert (plot.convergence(model).axes[0].lines[0].get_ydata() == model.history).all()
