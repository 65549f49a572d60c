"""Measures, the table of episodes, the rules on starts, and the lower bound alone."""

import csv
import functools
import math

import gymnasium as gym
import numpy as np
import pandas
import pytest
from scipy import stats

import safegym
from safegym import Episodes, Measure
from tests.systems import at_most, rest, rest_all


class Drive(gym.Env):
    """A random walk with a cost. A step beyond 1 is a failure, and the episode goes on after it."""

    observation_space = gym.spaces.Box(-99.0, 99.0, (1,), np.float64)
    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)
    state_names = ("gap (m)",)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time = self.np_random.uniform(-1, 1.05), 0
        return np.array([self.x]), {}

    def step(self, action):
        self.x += self.np_random.normal(0, 0.1)
        self.time += 1
        return np.array([self.x]), self.x, self.x < -1.1, self.time == 8, {"cost": abs(self.x)}


class Counted:
    def reset(self):
        self.calls = 0

    def __call__(self, step):
        self.calls += 1
        return self.calls


MEASURES = {
    "cost": Measure("total(info.cost)", 0, 40),
    "gap": "lowest(gap)",
    "top": "highest(obs[0])",
    "last": lambda step: step.reward,
    "calls": Counted(),
}


def certified(env=Drive, policy=rest, episodes=60, **options):
    options = {"unsafe": "gap > 1", "measures": MEASURES, "seed": 0} | options
    return safegym.certify(env, policy, method=Episodes(episodes=episodes), **options)


def plain_episode(seed):
    env = Drive()
    [start], _ = env.reset(seed=int(seed))
    path, over = [], False
    while not over:
        [x], _, terminated, truncated, _ = env.step(0)
        path.append(x)
        over = terminated or truncated
    row = {"length": len(path), "episode_return": sum(path), "failed": max(start, *path) > 1, "start.gap (m)": start}
    return row | {"cost": np.abs(path).sum(), "gap": min(path), "top": max(path), "last": x, "calls": len(path)}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"policy": rest_all}, {"workers": 2}], ids=["one env", "copies", "workers"])
def test_the_table_has_the_values_of_a_plain_loop(options):
    table = pandas.DataFrame(certified(**options).episodes)
    expected = pandas.DataFrame(map(plain_episode, table["seed"]))
    assert table["failed"].any()
    pandas.testing.assert_frame_equal(table[list(expected)], expected, check_dtype=False)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_a_batched_env_gives_the_values_of_whole_episodes(mode):
    class Known(Drive):
        def step(self, action):  # it rises steadily, so its start tells all of its episode
            self.x += 0.1
            self.time += 1
            return np.array([self.x]), 1.0, False, self.time == 8, {"cost": 2.0}

    measures = {"cost": "total(info.cost)", "top": "highest(obs[0])", "calls": Counted()}
    env = gym.vector.SyncVectorEnv([Known] * 4, autoreset_mode=mode)
    table = certified(env, unsafe="obs[0] > 1", measures=measures).episodes
    starts = next(column for name, column in table.items() if name.startswith("start."))
    assert table["top"] == pytest.approx(starts + 0.8)
    assert np.array_equal(table["failed"], table["top"] > 1)
    assert {*table["cost"]} == {16} and {*table["length"], *table["episode_return"], *table["calls"]} == {8}


def test_measures_change_no_outcome():
    assert np.array_equal(certified().episodes["failed"], certified(measures=None).episodes["failed"])


def test_a_budget_holds_although_episodes_run_on():
    method = Episodes(budget=1500)
    certificate = safegym.certify(Drive, rest, unsafe="gap > -1", measures=MEASURES, method=method, seed=0)
    assert 1200 < certificate.steps <= 1500
    assert certificate.measures["cost"].n_unknown == 0


def test_a_certificate_keeps_its_measures_in_its_file(tmp_path):
    certificate = certified()
    certificate.save(tmp_path / "saved.json")
    loaded = safegym.load(tmp_path / "saved.json")
    assert loaded.measures == certificate.measures
    assert loaded.measures["gap"].mean == (-math.inf, math.inf)
    assert pandas.DataFrame(loaded.episodes).equals(pandas.DataFrame(certificate.episodes))


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_a_collected_file_gives_the_same_table(suffix, tmp_path):
    path = tmp_path / f"log.{suffix}"
    safegym.collect(Drive, rest, path=path, episodes=60, unsafe="gap > 1", measures=MEASURES, seed=0)
    logged, live = safegym.certify_data(path, seed=0).episodes, certified().episodes
    for name in ("seed", "length", "episode_return", "failed", *MEASURES):
        assert logged[name] == pytest.approx(live[name])


def test_an_episode_that_a_file_cut_at_its_failure_has_no_known_value(tmp_path):
    safegym.collect(Drive, rest, path=tmp_path / "log.npz", episodes=60, unsafe="gap > 1", seed=0)
    certificate = safegym.certify_data(tmp_path / "log.npz", measures={"return": "episode_return"})
    unknown = np.isnan(certificate.measures["return"].values)
    assert unknown.any() and certificate.episodes["failed"][unknown].all()


def test_a_time_series_gives_its_measures_in_its_own_order():
    gaps = np.random.default_rng(0).uniform(4, 9, (50, 6))
    log = {"episode": np.repeat(np.arange(50), 6), "gap": gaps.ravel(), "fuel": np.ones(300)}
    measures = {"least": "lowest(gap)", "used": Measure("total(fuel)", 0, 10)}
    certificate = safegym.certify_data(log, unsafe="gap < 4.5", measures=measures, rows="after")
    assert certificate.measures["least"].values == pytest.approx(gaps.min(axis=1))
    assert {*certificate.measures["used"].values} == {6}


def test_with_no_failure_stated_nothing_reads_as_safe():
    class NoCost(Drive):
        def step(self, action):
            return *super().step(action)[:4], {}

    certificate = certified(NoCost, unsafe=None, measures={"steps taken": Measure("steps", 0, 8)})
    assert "no failure was looked for" in str(certificate) and "have no failure" not in str(certificate)
    assert certificate.measures["steps taken"].failures_per_unit == math.inf
    assert not safegym.PACSafetyWrapper(NoCost(), rest, certificate=certificate).reset()[1]["pac_safety"]["certified"]
    with pytest.raises(ValueError, match="nothing says what one is"):
        safegym.certify(NoCost, rest, measures={"n": "steps"}, method=Episodes(require=0.5))


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (Measure("total(info.cost)", 0, 2), r"'m' is [\d.]+ in episode \d+.* outside its range"),
        ("sqrt(gap)", r"'m' is NaN in episode \d+"),
        (lambda step: "far", r"'m' has no value in episode 0.*'far'"),
        (lambda step: None, r"'m' has no value in episode 0"),
        ("[gap, gap][:2]", r"'m' has no value in episode 0"),
    ],
)
@pytest.mark.parametrize("batched", [False, True])
def test_a_bad_value_names_its_measure_and_its_episode(measure, message, batched):
    env = gym.vector.SyncVectorEnv([Drive] * 2) if batched else Drive
    if batched and isinstance(measure, str):
        measure = measure.replace("gap", "obs[0]")
    with pytest.raises(ValueError, match=message):
        certified(env, unsafe="obs[0] > 1", measures={"m": measure})


@pytest.mark.parametrize("name", ["seed", "length", "episode_return", "failed", "kind", "start.gap", ""])
def test_a_taken_name_is_refused_before_any_step(name, drawn):
    with pytest.raises(ValueError, match="a measure"):
        certified(measures={name: "steps"})
    assert not drawn


@pytest.mark.parametrize("settings", [{"tail": 0}, {"tail": 1}, {"low": 2, "high": 1}, {"low": math.nan}])
def test_a_bad_setting_of_a_measure_is_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Measure("steps", **settings)


def test_a_run_folder_goes_on_after_a_range_was_too_narrow(tmp_path, drawn):
    with pytest.raises(ValueError, match="outside its range"):
        certified(measures={"cost": Measure("total(info.cost)", 0, 8)}, run_dir=tmp_path)
    before = {chunk.index for chunk in drawn}
    drawn.clear()
    certificate = certified(measures={"cost": MEASURES["cost"]}, run_dir=tmp_path)
    assert before and not before & {chunk.index for chunk in drawn}
    assert np.array_equal(certificate.measures["cost"].values, certified().measures["cost"].values)


class Draw(gym.Env):
    """One step, with a value from a law, 0.01 hours of exposure, and a failure that depends on the start."""

    observation_space = gym.spaces.Box(0.0, 1.0, (1,), np.float64)
    action_space = Drive.action_space

    def __init__(self, law="ties"):
        self.law = law

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.random(1)
        return self.x.copy(), {}

    def step(self, action):
        value = LAWS[self.law](self.np_random.random())
        failed = self.np_random.random() < (0.8 if self.x[0] > 0.75 else 0.04)
        return self.x.copy(), 0.0, bool(failed), True, {"value": value, "hours": 0.01}


# Each law as its quantile function. All lie in [0, 200].
LAWS = {
    "mostly zero": lambda level: np.maximum(level - 0.9, 0) * 2000,
    "heavy tail": lambda level: np.minimum((1 - level) ** -0.9, 200),
    "ties": lambda level: np.floor(level * 3) * 100,
}
DRAW_RISK = 0.25 * 0.8 + 0.75 * 0.04


def is_true(certificate, law):
    values = LAWS[law]((np.arange(200_000) + 0.5) / 200_000)
    found = certificate.measures["value"]
    truths = [(found.mean, values.mean()), (certificate.episode_safety, 1 - DRAW_RISK)]
    truths += [(found.upper_cvar, values[-20_000:].mean()), (found.lower_cvar, values[:20_000].mean())]
    truths += [(found.quantile(level), LAWS[law](level)) for level in (0.01, 0.123, 0.5, 0.9, 0.95, 0.987)]
    truths.append(((0, certificate.measures["hours"].failures_per_unit), DRAW_RISK / 0.01))
    for rule in certificate.risky_starts:
        inside = np.array([x for x in np.linspace(0, 1, 1001) if eval(rule.condition, {"obs": [x]})])
        truths.append(((rule.low, rule.high), np.where(inside > 0.75, 0.8, 0.04).mean()))
    return all(low - 1e-9 <= truth <= high + 1e-9 for (low, high), truth in truths)


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_all_intervals_hold_together_under_early_stopping(law):
    measures = {"value": Measure("info.value", 0, 200), "hours": Measure("info.hours", low=0)}
    methods = Episodes(0.6, budget=300), Episodes(0.6, budget=300, require=0.68)
    env = functools.partial(Draw, law)
    options = {"unsafe": "terminated", "measures": measures}
    found = [safegym.certify(env, rest, method=methods[seed % 2], seed=seed, **options) for seed in range(14)]
    assert at_most(sum(not is_true(certificate, law) for certificate in found), len(found), 0.4)
    assert all(certificate.measures["hours"].failures_per_unit < 60 for certificate in found[::2])


def test_the_rules_find_the_starts_that_fail():
    certificate = safegym.certify(Draw, rest, unsafe="terminated", method=Episodes(episodes=500), seed=0)
    riskiest = certificate.risky_starts[0]
    assert riskiest.condition.startswith("obs[0] > 0.7") and riskiest.low > 0.5
    assert riskiest.condition in str(certificate)
    assert sum(rule.n_episodes for rule in certificate.risky_starts) == 350


def test_there_are_no_rules_where_the_start_does_not_matter():
    certificate = safegym.certify(Draw, rest, unsafe="info.value > 150", method=Episodes(episodes=500), seed=0)
    assert certificate.n_failed > 100 and certificate.risky_starts == ()


def test_the_worst_episode_runs_again():
    certificate = certified()
    for which, extreme in (("worst", np.min), ("best", np.max)):
        replayed = safegym.replay(certificate, Drive, rest, **{which: "gap"})
        assert replayed.value == extreme(certificate.measures["gap"].values) == replayed.states[1:].min()


def test_a_failure_that_does_not_recur_is_shown_as_it_was_stored():
    class Unseeded(Drive):
        def step(self, action):
            self.np_random = np.random.default_rng()
            return super().step(action)

    certificate = certified(Unseeded, unsafe="gap > 1 and steps > 3", measures=None, episodes=200)
    stored = [safegym.replay(certificate, Unseeded, rest, failure=k).stored for k in range(len(certificate.failures))]
    failure = next(one for one in stored if one)
    assert failure.last_states[-1][0] > 1 and len(failure.last_actions) == failure.step


def test_a_batched_envs_failure_is_shown_as_it_was_stored():
    certificate = certified(gym.vector.SyncVectorEnv([Drive] * 4), unsafe="obs[0] > 1", measures=None)
    assert safegym.replay(certificate).states[-1][0] > 1


def test_an_audit_refutes_measures_that_have_changed():
    class Costly(Drive):
        def step(self, action):
            return *super().step(action)[:4], {"cost": 3.0}

    certificate = certified(measures={"cost": MEASURES["cost"]}, episodes=300)
    assert safegym.audit(certificate, Drive, rest, seed=1).passed
    with pytest.warns(safegym.SafeGymWarning, match="was made for"):
        assert "cost, whose mean is" in str(audit := safegym.audit(certificate, Costly, rest, seed=1))
    assert audit.refuted


def test_compare_and_choose_show_measures_side_by_side():
    assert "mean of the highest 10%" in str(safegym.compare(certified(), certified(seed=1)))
    measures = {"cost": MEASURES["cost"]}
    choice = safegym.choose(Drive, {"a": rest, "b": rest}, unsafe="gap > 1", measures=measures, episodes=80, seed=0)
    assert "mean of the highest 10%" in str(choice)
    assert choice.table[choice.best].measures["cost"].mean == choice.certificate.measures["cost"].mean


def test_the_command_line_measures_and_writes_a_table(cli):
    flags = ["--unsafe", "=crash: terminated", "--measure", "=time[0:500:0.2]: steps", "--episodes", 20]
    command = ["certify", "CartPole-v1", "--policy", "tests.systems:balance", *flags]
    assert cli(*command, "--table", "episodes.csv", "--report", "page.html", "--out", "saved.json").status == 0
    with open("episodes.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 20 and float(rows[0]["'=time"]) == int(rows[0]["length"])
    assert safegym.load("saved.json").measures["=time"].tail == 0.2
    assert cli("replay", "saved.json", "--policy", "tests.systems:balance", "--worst", "=time").status == 0


def test_29_trials_without_a_failure_certify_90_percent():
    for count, requirement in ((28, "unsettled"), (29, "met")):
        method = Episodes(0.95, episodes=count, require=0.9, lower_bound_only=True)
        certificate = safegym.certify(Draw, rest, unsafe="reward > 0", method=method, seed=0)
        assert (certificate.requirement, certificate.n_episodes) == (requirement, count)


def test_the_lower_bound_of_a_log_is_clopper_pearsons():
    log = {"crashed": [1] * 3 + [0] * 47}
    method = Episodes(0.95, lower_bound_only=True)
    certificate = safegym.certify_data(log, unsafe="crashed", rows="episode", method=method)
    assert certificate.episode_safety == pytest.approx((stats.beta.ppf(0.05, 47, 4), 1))


def test_one_look_counts_the_episodes_that_an_interrupt_left_out_as_failed():
    calls = iter(range(10**6))

    def interrupted(observation):
        if next(calls) == 30:
            raise KeyboardInterrupt
        return rest(observation)

    method = Episodes(episodes=100, lower_bound_only=True)
    certificate = safegym.certify(Draw, interrupted, unsafe="reward > 0", method=method, seed=0)
    assert certificate.n_episodes <= 30 and certificate.episode_safety[0] < 0.3


def test_a_folder_of_one_look_cannot_be_extended(tmp_path):
    run = functools.partial(safegym.certify, Draw, rest, unsafe="terminated", run_dir=tmp_path)
    run(method=Episodes(episodes=20, lower_bound_only=True))
    with pytest.raises(ValueError, match="fixed count of episodes"):
        run(method=Episodes(episodes=40, lower_bound_only=True))


def test_the_lower_bound_alone_is_refused_beside_measures():
    with pytest.raises(ValueError, match="leaves no confidence"):
        safegym.certify(Drive, rest, measures=MEASURES, method=Episodes(lower_bound_only=True))
