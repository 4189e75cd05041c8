"""Each recipe runs, prints what its page shows, and bears out what the page says of it."""

import cvxpy as cp
import pytest
import statsmodels.api as sm

from tests.test_docs import ROOT, run_page

pytestmark = pytest.mark.filterwarnings("ignore")
RECIPES = ROOT / "docs/recipes"


@pytest.fixture
def recipe(request, tmp_path, monkeypatch):
    """The variables of the page after which the test is named."""
    monkeypatch.chdir(tmp_path)
    return run_page(RECIPES / f"{request.node.name.removeprefix('test_')}.md")


def test_every_recipe_has_a_test():
    assert all(f"test_{page.stem}" in globals() for page in RECIPES.glob("*.md"))


def test_fair_model(recipe, tmp_path):
    assert recipe["by_group"]["mean"].max() < 0.5
    # The gap's standard error on the test rows is about 0.01.
    assert recipe["gaps"]["limited"] < 0.08 and recipe["gaps"]["no limit"] > 0.2
    (plain_worst, plain_mean), *_, (worst, mean) = recipe["curve"]
    assert worst > plain_worst + 0.3 and mean < plain_mean
    assert (tmp_path / "trade_off.png").exists()


def test_unknown_groups(recipe):
    worst = recipe["worst"]
    # Without the cue, the best accuracy is Φ(1) = 84%.
    assert worst.pop("inferred groups") > 0.75 and max(worst.values()) < 0.65
    assert recipe["confidence"] < 0.52


def test_tasks(recipe):
    for_the_mean, for_the_worst = recipe["reports"]
    assert for_the_worst.value < for_the_mean.value - 0.03
    assert for_the_worst.overall > for_the_mean.overall


def test_perturbations(recipe):
    plain, adversarial = recipe["under_attack"].values()
    assert plain < 0.4 and adversarial > 0.65 and recipe["always"] > 0.8


def test_fine_tuning(recipe):
    assert recipe["looped"].value < 0.25 and recipe["trained"].value < 0.25


def test_inverse_problem(recipe):
    (u, f), (_, overfitted) = recipe["stopped"], recipe["run_on"]
    assert u < 0.02 and f < 0.2 and overfitted > 1.5 * f


def test_risk(recipe):
    returns, chances = recipe["returns"].numpy(), recipe["chances"].numpy()
    shares, level = cp.Variable(8, nonneg=True), cp.Variable()
    risk = level + chances @ cp.pos(-returns @ shares - level) / 0.05
    rules = [chances @ returns @ shares >= 0.0006, cp.sum(shares) == 1, shares <= 0.3]
    least = cp.Problem(cp.Minimize(100 * risk), rules).solve(cp.CLARABEL) / 100
    best = recipe["best"]
    assert best.success and best.fun == pytest.approx(least, rel=1e-6)
    assert best.info.multipliers[0] == pytest.approx(rules[0].dual_value / 100, rel=1e-3)
    reference = sm.QuantReg(recipe["food"].numpy(), sm.add_constant(recipe["income"].numpy()))
    for q, line in recipe["lines"].items():
        assert line.success and line.x.tolist() == pytest.approx(reference.fit(q).params, rel=1e-4)


def test_moving_targets(recipe):
    assert recipe["error"]["inside"] < 0.08 and recipe["error"]["outside"] > 0.12
