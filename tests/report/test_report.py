from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from fits import fitted, simulate
from matplotlib.figure import Figure
from scipy import stats

import sitr
from sitr import plot
from sitr.estimators._estimator import fitted_state
from sitr.inference._reporting._clusters import anova_icc
from sitr.inference._reporting._description import describe
from sitr.inference._reporting._findings import findings
from sitr.inference._reporting._methods import methods
from sitr.learners._held_out import Heterogeneity
from sitr.report._answers import answers
from sitr.rows._future import Future
from sitr.scores._censored import CensoredTime


def drawn(function, *arguments):
    ax = Figure().subplots()
    assert function(*arguments, ax=ax) is ax
    ax.figure.draw_without_rendering()
    return {line.get_label(): line.get_xydata() for line in ax.lines}, ax


@pytest.mark.parametrize("name", ["sim2", "sim5", "constant"])
def test_the_curve_drawn_is_the_link(name):
    _, model = fitted(name)
    test = sitr.permutation_test(model, 39)
    lines, ax = drawn(plot.effect_curve, model, test)
    t, effect = lines["1 vs 0"].T
    np.testing.assert_allclose(effect, model.link(t)[:, 0])
    assert ("benefit shown" in ax.get_legend_handles_labels()[1]) == bool(test.benefit_region)
    assert "1 vs 0" in drawn(plot.permutation_envelope, model, test)[0]


def test_the_bootstraps_whiskers_are_its_confidence_intervals():
    trial, model = fitted("sim2")
    draws = sitr.bootstrap(model, 39)
    whiskers = plot.bootstrap_coefficients(model, draws).collections[0].get_segments()
    expected = draws.conf_int() * trial.X.std(axis=0)[:, None]
    np.testing.assert_allclose(
        sorted(tuple(line[:, 0]) for line in whiskers), sorted(map(tuple, expected))
    )


def test_estimates_are_drawn_where_they_are():
    trial, model = fitted("sim2")
    weights = sorted(model.coef_ * trial.X.std(axis=0))
    for lines, _ in (
        drawn(plot.coefficients, model),
        drawn(plot.bootstrap_coefficients, model, sitr.bootstrap(model, 20)),
    ):
        np.testing.assert_allclose(sorted(lines["estimate"][:, 0]), weights)
    predicted = drawn(plot.calibration, model)[0]["predicted"][:, 1]
    np.testing.assert_allclose(predicted, sitr.calibration_table(model).predicted[:, 0])
    assert drawn(plot.bandwidth, model)[0]["in use"][0, 0] == model.bandwidth_


@pytest.mark.by_chance
def test_each_term_has_a_panel_that_shows_it(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(2000, 4)), rng.integers(2, size=2000)
    y = z * (2 * X[:, 0] + X[:, 1] * X[:, 2]) + rng.normal(size=2000)
    line, product, *_ = plot.terms(sitr.MultiIndexEffect().fit(X, y, z), figure=Figure())
    line.figure.draw_without_rendering()
    t, added = line.lines[-1].get_xydata().T
    np.testing.assert_allclose(added, 2 * t, atol=0.4)
    assert (line.get_xlabel(), {product.get_xlabel(), product.get_ylabel()}) == ("x0", {"x1", "x2"})
    assert np.sign(product.collections[0].get_array()[0, [0, -1]]).tolist() == [1, -1]


def test_dose_plots_need_a_dose():
    _, model = fitted("sim6")
    assert len(drawn(plot.dose_response, model)[1].collections) == 3
    assert np.ptp(drawn(plot.best_dose, model)[0]["recommended dose"][:, 1]) > 0.9
    with pytest.raises(ValueError, match="dose_degree"):
        plot.best_dose(fitted("sim2")[1])


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text, self.drawn, self.within = set(), [], "", "", 0
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.within += tag == "svg"
        self.sources += [value for name, value in attrs if name.endswith(("src", "href"))]

    def handle_endtag(self, tag):
        self.within -= tag == "svg"

    def handle_data(self, data):
        self.text += data * (not self.within)
        self.drawn += data * self.within


def test_the_report_stands_alone_and_users_text_stays_text(tmp_path):
    trial, names = simulate("sim2", 600, 0), ["<script>a()</script>", r"$\frac$ cost$", "年齢"]
    arms = pd.Series(np.where(trial.treatment, "_drug $1$", "<b>"), name='"><iframe>')
    model = sitr.SingleIndexEffect().fit(pd.DataFrame(trial.X, columns=names), trial.y, arms)
    by, notes = [names[1], np.resize(["_$a$", "<i>"], 600)], ["Dropped <i>3</i> rows."]
    sitr.write_report(model, tmp_path / "report.html", notes=notes, by=by, budget=0.2)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"script", "iframe", "b", "i", "link"}
    assert all(text in page.text for text in [*names, "Dropped <i>3</i> rows.", sitr.__version__])

    assert all(source.startswith(("#", "data:")) for source in page.sources)
    assert all(text in page.drawn for text in [*names, "_drug $1$ vs <b>", "_$a$ (300)"])


def report(model, folder, **options):
    sitr.write_report(model, folder / "report.html", **options)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.mark.by_chance
@pytest.mark.parametrize("higher", [True, False])
def test_the_report_opens_with_the_answers(tmp_path, higher, seed):
    rng = np.random.default_rng(seed)
    X, z = (
        pd.DataFrame(rng.normal(size=(1500, 2)), columns=["age", "idle"]),
        rng.integers(2, size=1500),
    )
    y = z * (X.age.to_numpy() + 0.5) + rng.normal(size=1500)
    text = report(sitr.MultiIndexEffect(higher_is_better=higher).fit(X, y, z), tmp_path).text
    first = text[: text.index("The evidence")]
    assert ("Yes, on average." if higher else "on average it does harm.") in first
    assert all(
        own in first
        for own in ("is higher by 0.", "differ?Yes.", " where age > -0.", "A real gain.")
    )
    assert f"for all, the outcome is {'higher' if higher else 'lower'} by" in first
    assert "idle" not in first
    assert text.index("if age >") < text.index("Diagnostics")


@pytest.mark.by_chance
def test_those_who_gain_most_are_by_the_absolute_effect_that_varies(tmp_path, seed):
    rng = np.random.default_rng(seed)
    X, z = pd.DataFrame({"risk": rng.uniform(-1, 1, 8000)}), rng.integers(3, size=8000)
    x, arm = X.risk.to_numpy(), z % 2
    # The ratio is best at low risk, and the difference at high. Then, only the worse arm's varies.
    y = rng.random(8000) < 0.2 * np.exp(1.4 * x + arm * (0.4 * x - 0.8))
    ratio = sitr.MultiIndexEffect(scale="ratio", higher_is_better=False).fit(X, y, arm)
    arms = sitr.MultiIndexEffect().fit(X, 3 * (z == 1) + (z == 2) * x + rng.normal(size=8000), z)
    for model, name in ((ratio, "arm 1"), (arms, "arm 2")):
        text = report(model, tmp_path).text
        assert (
            f"do best on {name}, against arm 0, differ from those who do worst in risk (mean 0.6"
            in text
        )


@pytest.mark.by_chance
def test_where_nothing_varies_the_report_claims_nothing_and_shows_the_evidence(tmp_path, seed):
    page = report(fitted("constant", 600, seed)[1], tmp_path)
    assert "No group stands out." in page.text
    assert not any(own in page.text for own in ("The index", "People by", "hold up?", "if x"))
    order = "Who was analysed", "Each arm", "could have been missed", "modifiers, ranked"
    order += "Subgroups", "By predicted outcome", "The decision", "Checks", "with seed"
    places = [page.text.index(own) for own in order]
    assert places == sorted(places)


def test_threads_write_the_same_page_and_leave_the_users_settings(tmp_path):
    model, paths = fitted("constant", 600)[1], [tmp_path / f"{j}.html" for j in range(3)]
    sitr.write_report(model, paths[0], unit="mmHg")
    with mpl.rc_context({"text.usetex": True, "font.size": 30}), ThreadPoolExecutor(2) as pool:
        before = mpl.rcParams.copy()
        list(pool.map(lambda path: sitr.write_report(model, path, unit="mmHg"), paths[1:]))
        assert mpl.rcParams.copy() == before
    (text,) = {path.read_text(encoding="utf-8") for path in paths}
    assert "mmHg" in Page(text).drawn


def test_decisions_are_drawn_where_they_are():
    model = fitted("sim5")[1]
    lines, ax = drawn(plot.subgroups, model, "x0")
    expected = np.r_[
        sitr.average_effect(model).estimate[1],
        np.nan,
        sitr.average_effect(model, "x0").estimate[:, 1],
    ]
    np.testing.assert_allclose(lines["2 vs 0"][:, 0], expected)
    assert ax.get_yticklabels()[1].get_text() == "x0"
    for function, values in (
        (plot.ranking, sitr.ranking_curve(model).toc),
        (plot.budget, sitr.budget_curve(model).gain),
    ):
        np.testing.assert_allclose(drawn(function, model)[0]["estimate"][:, 1], values)


def test_unconfirmed_variation_is_no_finding_though_a_few_are_treated_apart(tmp_path):
    rng, z = np.random.default_rng(0), np.arange(1000) % 2
    X, noise = rng.normal(size=(1000, 3)), rng.normal(size=1000)
    columns = np.c_[np.ones(1000), X, X**2]
    columns = np.c_[columns, columns * z[:, None]]
    y = noise - columns @ np.linalg.lstsq(columns, noise)[0] + 0.16 * (z - 0.5) * X[:, 0]
    y -= z * np.quantile(sitr.MultiIndexEffect().fit(X, y, z).effect(X), 0.004)
    model = sitr.MultiIndexEffect().fit(X, y, z)
    assert sitr.heterogeneity_test(model).pvalue > 0.05
    assert 0.99 < model.recommend(X).mean() < 1
    assert "No group stands out" in report(model, tmp_path).text


def test_a_large_reports_warnings_point_at_the_users_line(tmp_path):
    rng, n = np.random.default_rng(0), 21_000
    X = {"a": rng.normal(size=n), "site": np.where(np.arange(n) < 3, "rare", "usual")}
    model = sitr.MultiIndexEffect(n_jobs=2).fit(X, rng.normal(size=n), np.arange(n) % 2)
    with pytest.warns(sitr.exceptions.DataWarning, match="rare") as caught:
        sitr.write_report(model, tmp_path / "report.html")
    assert {each.filename for each in caught} == {__file__}


def test_the_icc_is_that_of_an_anova_worked_by_hand():
    # Arm 0 has (1, 3) and (4, 6, 8), with mean 4.4. Arm 1 has (10, 12) and (15, 17), with 13.5.
    y = np.array([1.0, 3, 4, 6, 8, 10, 12, 15, 17])
    cluster, arm = np.repeat([0, 1, 2, 3], [2, 3, 2, 2]), np.repeat([0, 1], [5, 4])
    between = (2 * 2.4**2 + 3 * 1.6**2 + 4 * 2.5**2) / 2
    within, m0 = (2 + 8 + 2 + 2) / 5, (9 - 13 / 5 - 8 / 4) / 2
    expected = (between - within) / (between + (m0 - 1) * within)
    assert anova_icc(y, cluster, arm) == pytest.approx(expected)
    assert np.isnan(anova_icc(y, np.arange(9), arm))
    assert np.isnan(anova_icc(1.0 * arm, cluster, arm))


def test_a_cluster_trials_report_counts_each_arms_clusters_and_gives_the_icc(tmp_path):
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(30), 10)
    arm = np.where(cluster < 12, "usual", "visits")
    y = 3 * (cluster >= 12) + 0.5 * rng.normal(size=30)[cluster] + rng.normal(size=300)
    text = report(sitr.MultiIndexEffect().fit(None, y, arm, groups=cluster), tmp_path).text
    means = y.reshape(30, 10).mean(axis=1)
    between = 10 * (12 * means[:12].var() + 18 * means[12:].var()) / 28
    within = y.reshape(30, 10).var(axis=1, ddof=1).mean()
    assert "30 clusters, of size 10. Clusters by arm: 12 in usual; 18 in visits." in text
    assert f"(ICC) of the outcome is {(between - within) / (between + 9 * within):.3f}," in text
    assert "ICC" not in report(sitr.MultiIndexEffect().fit(None, y, arm), tmp_path).text


def test_the_methods_name_the_earlier_visits():
    rng, arm = np.random.default_rng(0), np.arange(300) % 2
    visits = pd.DataFrame(rng.normal(size=(300, 2)), columns=["week 4", "week 8"])
    y = np.where(np.arange(300) < 60, np.nan, visits["week 8"] + rng.normal(size=300))

    def text(earlier):
        model = sitr.MultiIndexEffect(missing_outcomes="weight")
        return methods(model.fit(None, y, arm, earlier=earlier), "")

    assert "at earlier visits: week 4, week 8." in text(visits)
    assert "at earlier visits: week 8." in text(visits["week 8"])
    assert "at earlier visits:" not in text(visits.to_numpy())


def test_the_methods_give_the_horizons_unit_where_it_is_known(tmp_path):
    days, arm = np.random.default_rng(0).integers(1, 200, 300), np.arange(300) % 2
    event = np.arange(300) % 5 > 0
    model = sitr.MultiIndexEffect(horizon=90, target="risk").fit(None, days, arm, event=event)
    assert "The horizon was 90 days." in report(model, tmp_path, unit="days").text
    assert "The horizon was 90. An event" in methods(model, "")
    model = sitr.MultiIndexEffect(horizon=np.timedelta64(90, "D"))
    model.fit(None, days.astype("m8[D]"), arm, event=event)
    assert "The horizon was 90. Times are in days." in methods(model, "")


@pytest.mark.parametrize(
    ("p", "answer", "strength"),
    [(0.0005, "Yes.", "strong"), (0.005, "Probably.", "moderate"), (0.03, "Possibly.", "weak")],
)
def test_the_headline_claims_no_more_than_the_summary(monkeypatch, p, answer, strength):
    model = fitted("sim2")[1]
    test = Future.of(Heterogeneity({"largest interaction": p}))
    monkeypatch.setitem(fitted_state(model).answers, "test", test)
    assert answers(model, describe(model), findings(model), None)["Does it differ?"][0] == answer
    assert f"{strength} evidence" in str(model.summary())


def test_arms_are_said_to_be_assigned_and_to_be_given_to_everyone():
    model = fitted("sim2")[1]
    assert "Treatment assigned (rows)" in str(sitr.assignment_table(model))
    assert "giving arm 0 to everyone" in " ".join(str(sitr.budget_curve(model, budget=0.5)).split())
    arm = np.arange(100) % 2
    alike = sitr.MultiIndexEffect().fit(None, arm + np.linspace(0, 1, 100), arm)
    assert "The rule gives arm 1 to everyone." in str(alike.summary())


@pytest.mark.filterwarnings("ignore::sitr.exceptions.DataWarning")
def test_saying_people_for_patients_alters_none_of_the_users_text(tmp_path):
    y, arm = np.random.default_rng(0).normal(size=120), np.arange(120) % 2
    note = "Warning: column 'patient id' was not used."
    text = report(sitr.MultiIndexEffect().fit(None, y, arm), tmp_path, notes=[note]).text
    assert "120 people" in text
    assert note in text

    arms, outcome = np.where(arm, "Patient choice", "usual"), pd.Series(y, name="patients seen")
    strata = np.where((np.arange(120) < 20) & (arm == 0), "patient homes", "clinic")
    for model, label in (
        (sitr.MultiIndexEffect().fit(None, y, arms), "Patient choice"),
        (sitr.MultiIndexEffect().fit(None, outcome, arm), "patients seen"),
        (sitr.MultiIndexEffect().fit(None, y, arm, strata=strata), "patient homes"),
    ):
        text = report(model, tmp_path).text
        assert label in text
        assert "people" not in text


def test_a_profile_without_covariates_shows_no_stand_in_column():
    model = sitr.MultiIndexEffect().fit(None, np.linspace(0, 1, 100), np.arange(100) % 2)
    table = sitr.profile_table(model)
    assert (table.rows, table.values.shape, table.to_dict()["covariate"]) == ([], (0, 1), [])
    assert "(none)" not in str(table)


def test_a_report_builds_the_unadjusted_outcome_once(tmp_path, monkeypatch):
    rng, calls, build = np.random.default_rng(0), [], CensoredTime.unadjusted
    monkeypatch.setattr(CensoredTime, "unadjusted", lambda *given: calls.append(1) or build(*given))
    model = sitr.MultiIndexEffect(horizon=1, target="risk")
    time, event, arm = rng.exponential(size=300), rng.random(300) < 0.8, np.arange(300) % 2
    model.fit(None, time, arm, event=event, groups=np.arange(300) % 60)
    assert "(ICC) of the censoring-weighted" in report(model, tmp_path).text
    assert len(calls) == 1


def test_an_arm_that_only_holms_test_finds_is_named_as_better():
    # The second comparison has z = 2.1, so p = 0.036: over Bonferroni's 0.025, and under 0.05.
    arm, noise = np.repeat([0, 1, 2], 400), np.tile(stats.norm.ppf(np.arange(0.5, 400) / 400), 3)
    y = noise + np.sqrt(2 / 400) * np.array([0, 6, 2.1])[arm]
    assert findings(sitr.SingleIndexEffect().fit(None, y, arm)).helps.tolist() == [True, True]


def test_for_whom_says_when_it_is_about_an_arm_that_the_rule_does_not_give(tmp_path):
    # Arm 1 varies most, and is never the best. Arm 2 is best for all, and varies with b.
    rng = np.random.default_rng(0)
    X, arm = pd.DataFrame(rng.uniform(-1, 1, (3000, 2)), columns=["a", "b"]), np.arange(3000) % 3
    y = np.choose(arm, [0, 2 * X.a, 6 + X.b]) + rng.normal(size=3000)
    text = report(sitr.MultiIndexEffect().fit(X, y, arm), tmp_path).text
    assert (
        "arm 2 for everyone. The effect that varies most is that of another treatment, arm 1"
        in text
    )
    assert "predicted benefit of 1 vs 0" in text
