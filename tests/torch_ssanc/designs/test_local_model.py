"""The hand-derived slope and curvature, against autograd."""

import numpy as np
import pytest
import torch

import torch_ssanc as ssanc
from tests.problems import random_ears, random_filter, random_problem, relative_error
from torch_ssanc.designs.descent.objective import Objective
from torch_ssanc.designs.descent.tap_space import TapSpace
from torch_ssanc.designs.request import DesignRequest

SHARES = torch.tensor([0.1, 0.3, 0.2, 0.15, 0.25], dtype=torch.float64)


def space_for(full, limits, margin, control):
    scene, paths, spec = random_problem(0, samples=3000)
    ears, spec = random_ears(paths) if full else ssanc.Ears(paths), ssanc.resolve(scene, spec, 9)
    request = DesignRequest(scene, ears, spec, margin, 0.5 * paths[:2], SHARES, limits, None, ssanc.Tolerance(1, 20, 3))
    return TapSpace(control, Objective.of(request)), scene, ears, spec


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize("full", [True, False])
def test_slope(full, convex):
    space = space_for(full, ssanc.Limits(-12, 0.01, -30), 0.95, random_filter(0, 0.2))[0]
    cost, responses = space.cost, space.responses(space.origin)
    cost.margin.convex = convex
    for _ in range(20):
        for penalty in cost.penalties[3:]:
            penalty.tighten(1)
    cost.prepare()
    here = cost.measure(responses)
    cost.end_round(here)
    assert all((excess > 0).any() for excess in here.excesses)
    model = cost.local_model(here)
    cost.measure(responses.requires_grad_()).loss.backward()
    assert relative_error(2 * model.slope.conj().resolve_conj(), responses.grad.numpy()) < 1e-10


@pytest.mark.parametrize("full", [True, False])
def test_curvature_is_that_of_the_linearised_ear(full):
    """Along a change d, the cost of the loop's response taken as linear in d has exactly this curvature."""
    space = space_for(full, None, 0.01, random_filter(0))[0]
    cost, taps = space.cost, space.responses(space.origin)
    change = space.responses(np.random.default_rng(1).standard_normal(space.origin.shape))
    model = cost.local_model(cost.measure(taps))

    def from_microphones(responses):
        plant, plants = cost.on_checked(responses).plant, cost.checked.plants
        through = plant[:, None] * torch.cat([responses[:-1], 0 * responses[-1:]])
        through[:, plants.source] += (1 + plant * responses[-1]) * plants.primary
        return through

    moved = (from_microphones(taps + 1e-6 * change) - from_microphones(taps - 1e-6 * change)) / 2e-6
    expected = torch.einsum("jkf,klf,jlf->j", moved.conj(), cost.grid_cost.spectra.cross, moved).real @ SHARES
    found = torch.einsum("kf,klf,lf->", change.conj(), model.hermitian, change).real
    assert found.item() == pytest.approx((expected + cost.grid_cost.regularization(change)).item(), rel=1e-6)


@pytest.mark.parametrize("full", [True, False])
def test_the_grid_gives_the_expected_cost(full):
    control = random_filter(0)
    space, scene, ears, spec = space_for(full, None, 0.01, control)
    expected = ssanc.ExpectedCost(scene, spec)(control, ears, SHARES).item()
    assert space.cost.measure(space.responses(space.origin)).loss.item() == pytest.approx(expected, rel=1e-9)
