import numpy as np
import pytest
from scipy import stats

from safegym import Ball, Box, Ellipsoid, NotTerminated, Region, SafeGymError
from safegym.problem.sets import set_from_dict


def diamond(states):
    return 1 - np.abs(states).sum(axis=-1)


@pytest.mark.parametrize("dimension", [1, 2, 20])
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_sampling_is_uniform_off_centre_at_any_scale(dimension, scale):
    rng = np.random.default_rng(dimension)
    center, radii = scale * rng.uniform(3, 9, dimension), scale * rng.uniform(0.1, 2, dimension)
    unit = (Ellipsoid(center, radii).sample(rng, 4000) - center) / radii
    assert stats.kstest(np.linalg.norm(unit, axis=1) ** dimension, "uniform").pvalue > 1e-4
    shape = (dimension + 1) / 2
    assert stats.kstest((unit[:, -1] + 1) / 2, stats.beta(shape, shape).cdf).pvalue > 1e-4
    unit = (Box(center - radii, center + radii).sample(rng, 4000) - center) / radii
    assert stats.kstest((unit.ravel() + 1) / 2, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("margin", [diamond, lambda state: 1 - abs(state[0]) - abs(state[1])])
def test_region_is_uniform_with_either_kind_of_margin(margin):
    states = Region(margin, ([-1, -1], [1, 1])).sample(np.random.default_rng(0), 3000)
    assert stats.kstest(np.abs(states).sum(axis=1) ** 2, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("seed", range(10))
def test_membership_margin_and_the_single_state_path_agree(seed):
    rng = np.random.default_rng(seed)
    center, radii = rng.normal(size=3), rng.uniform(0.5, 2, 3)
    region = Region(lambda states: diamond((states - center) / radii), (center - radii, center + radii))
    points = center + radii * rng.uniform(-1.3, 1.3, (200, 3))
    for shape in (Box(center - radii, center + radii), Ellipsoid(center, radii), Ball(center, radii[0]), region):
        inside = shape.contains(points)
        assert inside.any() and not inside.all()
        assert (inside == (shape.margin(points) >= 0)).all()
        assert inside.tolist() == [shape.holds_one(point) for point in points]
        assert set_from_dict(shape.to_dict()) == shape


def test_margins_are_distances_and_edges_are_inside():
    assert Ball([1, 1], 2).margin([[1, 1], [1, 3], [1, 4]]) == pytest.approx([2, 0, -1])
    assert Box([0, 0], [1, 4]).margin([[0.25, 2], [1, 2], [0.5, 6]]) == pytest.approx([0.25, 0, -2])
    assert Box([0], [1]).contains([1.0]) is True


@pytest.mark.parametrize(
    "shape",
    [Box([-np.inf, 0], [np.inf, 1]), Ball([0, 0], 1), Region(lambda s: 1.0, ([-1, -1], [1, 1])), NotTerminated()],
)
def test_no_set_holds_a_lost_state(shape):
    assert not shape.contains([np.nan, 0.5])
    assert not shape.holds_one(np.array([np.nan, 0.5]))


@pytest.mark.parametrize("value", [np.inf, -np.inf])
def test_infinity_is_a_number(value):
    assert Box([-np.inf, 0], [np.inf, 1]).contains([value, 0.5]) and NotTerminated().contains([value, 0.5])
    assert not Box([-1, 0], [1, 1]).contains([value, 0.5]) and not Ball([0, 0], 1).contains([value, 0.5])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([1], [1]), "empty"),
        (lambda: Box([0, 0], [1]), "one length"),
        (lambda: Box([np.nan], [1]), "low"),
        (lambda: Ball([0], 0), "radius=0"),
        (lambda: Ellipsoid([0, 0], [1, -1]), "positive radius"),
        (lambda: Ball([0, 0], 1).contains([0, 0, 0]), "dimension 2"),
        (lambda: Box([0], [np.inf]).sample(np.random.default_rng(0), 1), "unbounded"),
        (lambda: NotTerminated().sample(np.random.default_rng(0), 1), "visited"),
        (lambda: Region(lambda s: -1 + 0 * s[..., 0], ([0], [1])).sample(np.random.default_rng(0), 1), "empty"),
        (lambda: Region(lambda s: s[..., 0] > 0.5, ([0], [1])).contains([0.1]), "True or False"),
        (lambda: Region("margin", ([0], [1])), "function"),
    ],
)
def test_bad_sets_are_refused(build, message):
    with pytest.raises(ValueError, match=message) as caught:
        build()
    assert isinstance(caught.value, SafeGymError)
