from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest

import safegym
from safegym.report.page import report_page
from tests.systems import FEW, IDS, LOOSE, LOTKA, Coin

NAME = r'<script>alert("$\bad$")</script> & <img src=x>'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_a_curve_shows_the_bound_with_names_and_units():
    certificate = safegym.certify("safegym/SpeedMaintenance-v0", method=LOOSE, seed=0)
    ax = certificate.plot(trajectories=[[25, 30]])
    speeds, bounds = ax.lines[0].get_data()
    assert (speeds[0], speeds[-1], ax.get_xlabel()) == (20, 60, "speed (km/h)")
    assert bounds == pytest.approx(certificate.safety_bound(speeds))


def test_a_map_goes_on_the_users_axes_and_its_bands_hold_the_right_states(lotka):
    _, ax = plt.subplots()
    path = np.array([[-0.8, -0.5], [0.1, 0.2]])
    assert lotka.plot(ax, trajectories=[path]) is ax
    contours, dots = ax.collections
    assert (dots.get_offsets() == lotka.counterexamples).all() and (ax.lines[0].get_xydata() == path).all()
    band = np.searchsorted(contours.levels, lotka.safety_bound([-0.6, -0.6])) - 1
    assert contours.get_paths()[band].contains_point([-0.6, -0.6])
    assert not any(path.contains_point([0.9, 0.9]) for path in contours.get_paths())


def test_slices_are_labelled():
    certificate = safegym.certify(IDS[7], method=LOOSE, seed=0)
    assert sum("Slice at" in ax.get_title() for ax in certificate.plot().figure.axes) == 3
    ax = certificate.plot(coordinates=[3, 0], at=[0, 0.5, 0.1, 0])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x4", "x1", "Slice at x2=0.5, x3=0.1")
    for options in ({"coordinates": [0, 4]}, {"coordinates": [1, 1]}, {"at": [2, 0, 0, 0]}, {"trajectories": [[0, 0]]}):
        with pytest.raises(ValueError, match="give"):
            certificate.plot(**options)


def test_the_page_is_whole_and_self_contained(lotka):
    page = Page(report_page(lotka, safegym.audit(lotka, LOTKA, n_states=20, seed=0)))
    for words in (
        str(lotka).splitlines()[1],
        "What it does not say",
        "Least safe",
        "Audit passed",
        "--seed=0",
        "highspy",
    ):
        assert words in page.text
    links = [value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")]
    assert len(links) == 1 and links[0].startswith("data:image/png")


def test_names_from_users_stay_text():
    def policy(observation):
        return [0.0]

    policy.__name__ = NAME
    env = type(NAME, (Coin,), {"state_names": (NAME,)})()
    env.label = NAME
    page = Page(report_page(safegym.certify(env, policy, method=LOOSE, seed=0)))
    assert [tag for tag, _ in page.tags if tag in ("script", "img")] == ["img"] and page.text.count(NAME) >= 5


@pytest.mark.slow
def test_every_kind_of_certificate_has_a_page(tmp_path):
    safegym.collect(LOTKA, path=tmp_path / "log.csv", n_states=200, seed=0)
    region = safegym.Region(lambda state: 1 - np.abs(state).sum(axis=-1), ([-1, -1], [1, 1]))
    safegym.certify(LOTKA, safe_set=region, method=LOOSE, seed=0).save(tmp_path / "region.json")
    visited = {"safe_set": safegym.NotTerminated(), "states": "visited", "method": FEW, "seed": 0}
    for certificate, words in (
        (safegym.certify(LOTKA, method=safegym.RBC1(), seed=0), "no proof of danger"),
        (safegym.certify_data(tmp_path / "log.csv", method=LOOSE, seed=0), "your word"),
        (safegym.load(tmp_path / "region.json"), "--safe-set MODULE:NAME"),
        (safegym.certify("FrozenLake-v1", lambda _: 1, **visited), "--states=visited"),
        (safegym.certify("CartPole-v1", lambda _: 1, **visited), "pole angle (rad)"),
    ):
        assert words in Page(report_page(certificate)).text
