import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmatch as jm
from jaxmatch.cli.main import main
from jaxmatch.models import demand, family, marriage, placement, sorting
from tests.cli.help_texts import command_lines
from tests.models.stored_forms import fit_at
from tests.release import model_fits


@pytest.fixture
def run(capsys):
    def invoke(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return ending.value.code, *capsys.readouterr()

    return invoke


@pytest.fixture
def file(tmp_path):
    marriage.simulate(seed=1, states=10)[0].rename(columns={"man": "husband"}).to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


def test_the_demo(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    assert "simulated: 153 marriage markets" in out
    true, estimate, error = map(float, re.search(r"alpha\[marriage\] +(\S+) +(\S+) +(\S+)", out).groups())
    assert true == 0.728 and abs(estimate - true) < 3 * error
    assert re.search(r"peer_effects +\S+ +1 ", out) and "independence" in out
    assert re.search(r"couples\[marriage\]( +[\d,]+){6}\n", out)


def test_a_users_table_gives_the_librarys_numbers(run, file):
    options = {"gains": "relationship * C(year)", "man": "husband", "absorb": "husband:woman + state"}
    status, out, _ = run("marriage", file, *(x for name, value in options.items() for x in (f"--{name}", value)))
    fit = marriage.Marriage(file, options["gains"], man="husband").fit(absorb=options["absorb"])
    assert status == 0 and out.startswith(fit.summary())
    assert "Tests of the exponents" in out and "95% intervals" in out


def test_spells_within_intervals_need_no_events(run, tmp_path):
    years = np.ceil(np.random.default_rng(0).exponential(2, 200))
    table = pd.DataFrame({"seen": (years - 1).clip(max=4), "gone": np.where(years > 4, np.nan, years), "start": 0})
    table.to_csv(tmp_path / "t.csv", index=False)
    roles = [x for role in ("time=seen", "high=gone", "entry=start") for x in ("--column", role)]
    status, out, _ = run("duration", tmp_path / "t.csv", "--hazard", "piecewise", "--breaks", "1", *roles)
    first_year = float(re.search(r"beta\[Intercept, 1\] +(\S+)", out)[1])
    assert status == 0 and first_year == pytest.approx(np.log(-np.log(np.mean(years > 1))), abs=1e-4)


def test_the_help_imports_no_model_and_the_library_may_first_be_used_under_jit():
    script = """
import contextlib, sys, jax
import jaxmatch as jm
from jaxmatch.cli.main import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert not {"pandas", "jaxmatch.inference"} & set(sys.modules)
half = jax.jit(lambda a: jm.fixed_point(lambda x, a: a + x / 2, 0.0, a).value / 2)
assert abs(half(3.0) - 3) < 1e-9 and abs(jax.grad(half)(3.0) - 1) < 1e-9
assert all(hasattr(jm, name) for name in jm.__all__) and jm.Fit is jm.inference.Fit
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "competing risks" in done.stdout, done.stderr


def test_bad_input_gives_one_message_and_status_2(run, file):
    status, out, err = run("marriage", file)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert "no column 'man'" in err and "--man" in err
    file.write_text("man,woman,couples,men,women\na,a,1,5,5\na,b,-1,5,5\n")
    assert "negative in line 3" in run("marriage", file)[2]
    assert run("marriage", file.with_name("absent.csv"))[0] == run("demo", "tennis")[0] == 2


def test_no_convergence_gives_status_3_and_keeps_the_output(run, file):
    status, out, err = run("marriage", file, "--man", "husband", "--method", "ml", "--max-steps", 1)
    assert status == 3 and out.startswith("NOT CONVERGED") and "did not converge" in err


COMMANDS = ["marriage", "choice", "demand", "dynamic", "duration", "placement", "ranking", "family", "sorting", "match"]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_an_example_and_the_shared_options(run, name):
    status, out, _ = run(name, "--help")
    assert status == 0 and f"jaxmatch {name} " in out.partition("Example:")[2]
    assert all(option in out for option in ("--out", "--overwrite", "--example", "--column", "--encoding", "--dates"))
    assert all(option in out for option in ("--na-values", "--header", "--no-value-labels"))


def marked(name):
    slow, longest = name not in ("marriage", "match"), name in ("family", "placement")
    return pytest.param(name, marks=[pytest.mark.slow] * slow + [pytest.mark.optimised] * longest)


@pytest.mark.parametrize("name", [marked(name) for name in COMMANDS])
def test_the_example_in_the_help_runs_and_nothing_is_overwritten(run, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write, words = command_lines(run(name, "--help")[1], "Example:")
    status, out, _ = run(*write)
    assert status == 0 and "simulated" in out
    printed = shlex.split(out.splitlines()[-1])[1:]
    assert [*printed, "--out", "results"] == [" ".join(word.split()) for word in words]
    status, out, err = run(*words)
    assert (status, err) == (0, "")
    if name != "match":
        table = jm.read_table(tmp_path / "results" / "estimates.csv")
        np.testing.assert_allclose(table["estimate"], jm.load(tmp_path / "results" / "fit.jmfit").tidy()["estimate"])
        assert list((tmp_path / "results").glob("*.png"))
    status, out, err = run(*words)
    assert (status, out) == (2, "") and "--overwrite" in err
    (first := next((tmp_path / "try").iterdir())).write_text("a,b\n1,2\n")
    status, out, err = run(*words, "--overwrite")
    assert (status, out, err.count("\n")) == (2, "", 1) and first.read_text() == "a,b\n1,2\n"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*effective draws")  # of so few
def test_placement_gives_its_tables_and_counterfactuals_from_a_saved_fit(run, tmp_path):
    case, folder = model_fits.CASES["placement"], Path(__file__).parents[1] / "inference" / "saved" / "0.1.0"
    children, homes, pairs = model_fits.saved_tables(folder, "placement")
    model = placement.Placement(children, homes, pairs, "age + distance", draws=8)
    (fit := case.fit(model)).save(tmp_path / "fit")
    split = pairs.assign(reason=pairs["reason"].mask((pairs["reason"] == "exit") & (pairs.index % 2 == 0), "adopted"))
    words = ["placement", "--formula", "age + distance", "--draws", 8, "--saved-fit", tmp_path / "fit"]
    for name, table in {"children": children, "homes": homes, "pairs": split}.items():
        table.to_parquet(tmp_path / f"{name}.parquet")
        words.append(tmp_path / f"{name}.parquet")
    words += ["--reasons", "disruption,exit|adopted,emancipation,censored", "--counterfactuals", "thickness"]
    words += ["--frailties", "unseen", "--replicates", 2]
    distance = "distance=np.hypot(home_x - school_x, home_y - school_y) * (1 - no_school)"
    status, out, _ = run(*words, "--pair-column", distance, "--out", tmp_path / "out")
    assert status == 0 and all(x in out for x in ("partial effects", "Predicted and observed", "Thicker markets"))
    options = {"pair_columns": placement.distance_to_school, "frailties": "unseen", "replicates": 2}
    expected = model.counterfactuals(fit.params, placement.Scenario(pool_regions=True), **options)["estimate"]
    found = pd.read_csv(tmp_path / "out" / "counterfactuals_thickness.csv", index_col=[0, 1])["estimate"]
    np.testing.assert_allclose(found[expected.index], expected, rtol=1e-9)
    found = pd.read_csv(tmp_path / "out" / "goodness_of_fit.csv", index_col=0)
    np.testing.assert_allclose(found, model.goodness_of_fit(fit), rtol=1e-9)
    for extra, message in [([], "--pair-column"), (["--formula", "age"], "options that made it")]:
        status, _, err = run(*words, *extra)
        assert status == 2 and message in err


def test_the_printed_command_quotes_a_folder_with_a_space(run, tmp_path):
    printed = run("match", "--example", tmp_path / "my data")[1].splitlines()[-1]
    assert run(*shlex.split(printed)[1:])[0] == 0


def test_the_family_figure_is_drawn_under_the_law_and_custody_of_the_fit(run, tmp_path, monkeypatch):
    (tmp_path / "f.csv").write_text("family,father_income,mother_income\n1,30000,10000\n2,20000,20000\n")
    (tmp_path / "t.csv").write_text("family,age,score,divorced\n1,5,40,0\n2,6,80,1\n")
    drawn = {}
    monkeypatch.setattr(family.Families, "fit", lambda self, **_: fit_at(self._default()))
    monkeypatch.setattr(family.Families, "moment_table", lambda self, fit: pd.DataFrame({"data": [0.0]}))
    monkeypatch.setattr(family, "plot_investment", lambda primitives, **given: drawn.update(given) or Figure())
    options = "--law", "bilateral", "--custody", 0.4, "--cost-type", "1", "--out", tmp_path / "out"
    assert run("family", tmp_path / "f.csv", tmp_path / "t.csv", *options)[0] == 0
    assert (drawn["law"], drawn["custody"]) == ("bilateral", 0.4)


def test_examples_do_not_replace_files(run, tmp_path):
    (tmp_path / "capacities.csv").write_text("mine")
    assert run("match", "--example", tmp_path)[0] == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_fit_that_did_not_converge_is_kept(run, file, tmp_path):
    status, *_ = run(
        "marriage", file, "--column", "man=husband", "--method", "ml", "--max-steps", 1, "--out", tmp_path / "o"
    )
    assert status == 3 and not jm.load(tmp_path / "o" / "fit.jmfit").converged


def test_a_demo_shows_the_truth(run):
    (words,) = command_lines(run("demo", "--help")[1], "Example:")
    status, out, _ = run(*words)
    true, estimate, error = map(
        float, re.search(r"true values.*beta\[travel\] +(\S+) +(\S+) +(\S+)", out, re.DOTALL).groups()
    )
    assert status == 0 and "simulated" in out and true == -0.15 and abs(estimate - true) < 3 * error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["demand", "dynamic", "duration", "sorting"])
def test_the_demos_are_near_their_truth(run, name):
    status, out, err = run("demo", name)
    rows = np.array(re.findall(r" (\S*\d) +(\S+) +(\S+)$", out.partition("true values")[2], re.MULTILINE), dtype=float)
    assert (status, err) == (0, "") and len(rows) >= 5
    assert np.abs((rows[:, 1] - rows[:, 0]) / rows[:, 2]).max() < 4


@pytest.mark.slow
def test_sorting_takes_bands_and_compares_benefits_with_costs(run, tmp_path):
    tables, paths = sorting.simulate(0, households=15_310_200)[:4], [tmp_path / f"{k}.parquet" for k in range(4)]
    for table, path in zip(tables, paths, strict=True):
        table.to_parquet(path)
    bands = "--proxies", "0+1,31-34,41-44", "--instruments", "3-4,36-39,46-49"
    status, _, err = run("sorting", *paths, *bands, "--enrollment", 65000, "--cost", 2850, "--out", tmp_path / "out")
    model = sorting.Sorting(*tables)
    expected = model.cost_benefit(model.fit(**sorting.SIMULATED_BANDS), 65000, 2850)
    assert (status, err) == (0, "") and len(pd.read_csv(tmp_path / "out" / "robust_intervals.csv")) == 13
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "cost_benefit.csv", index_col=0), expected, rtol=1e-6)
    assert "--enrollment, --cost" in run("sorting", *paths, "--cost", 2850)[2]


def test_match(run, tmp_path):
    lists, places = tmp_path / "lists.csv", tmp_path / "places.csv"
    places.write_text("School,Capacity\nA,1\nB,1\n")
    lists.write_text("family,school,rank,priority\n01,A,1,1\n01,B,2,2\n02,A,1,2\n03,B,1,1\n")
    status, out, _ = run("match", lists, places, "--column", "institution=school")
    assert status == 0 and out.endswith("family,school,choice\n01,B,2\n02,A,1\n03,,0\n")
    lists.write_text("family,school,rank\n01,A,1\n02,A,1\n")
    status, _, err = run("match", lists, places, "--column", "institution=school")
    assert status == 2 and "--seed" in err
    lists.write_text("family,school,rank,priorities\n01,A,1,1\n02,A,1,9\n")
    assert "mean 'priorities'" in run("match", lists, places, "--column", "institution=school", "--seed", 0)[2]
    lists.write_text("family,school,rank\n01,A,1\n02,C,1\n")
    assert "lacks the school 'C'" in run("match", lists, places, "--column", "institution=school")[2]
    places.write_text("institution,capacity\n7,1\n")
    lists.write_text("family,institution,rank,priority\n1.0,7.0,1,1\n")
    assert run("match", lists, places)[1].endswith("choice\n1,7,1\n")


@pytest.mark.slow
def test_a_second_run_takes_its_compilations_from_the_cache(tmp_path):
    def entries():
        subprocess.run(
            [sys.executable, "-m", "jaxmatch", "demo", "ranking"],
            env={k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | {"XDG_CACHE_HOME": str(tmp_path)},
            check=True,
            capture_output=True,
        )
        return {path.name: path.stat().st_mtime_ns for path in (tmp_path / "jaxmatch").glob("*-cache")}

    first = entries()
    assert first and first.items() <= entries().items()


def test_marriage_from_microdata_gives_the_librarys_numbers(run, tmp_path):
    people = marriage.simulate_people(households=1_000, clusters=40)[0]
    people.to_csv(tmp_path / "people.csv", index=False)
    design = ["--types", "educ", "--survey-weights", "PERWT", "--strata", "STRATA", "--survey-cluster", "CLUSTER"]
    words = ["marriage", tmp_path / "people.csv", *design, "--gains", "I(man == woman)", "--method", "min_distance"]
    table = marriage.tabulate(people, "EDUC", weights="PERWT", strata="STRATA", cluster="CLUSTER")
    status, out, err = run(*words, "--no-singles", "--scale-women-type", "3=1.2", "--out", tmp_path / "out")
    assert (status, err) == (0, "") and "women of type 3 x 1.2" in out and (tmp_path / "out" / "fit.png").exists()
    assert out.startswith(marriage.Marriage(table, "I(man == woman)", singles=False).fit("min_distance").summary())
    status, _, err = run("marriage", tmp_path / "out" / "table.csv", "--strata", "STRATA")
    assert status == 2 and "add --types" in err


@pytest.mark.slow
def test_marriage_with_tastes_and_with_continuous_traits(run, file, tmp_path):
    words = ["marriage", file, "--man", "husband", "--gains", "relationship * I(husband == woman) + C(year)"]
    status, out, _ = run(*words, "--exponents", "heteroskedastic", "--scales", "husband", "--out", tmp_path / "a")
    assert status == 0 and "Tests of the tastes" in out and len(pd.read_csv(tmp_path / "a" / "utility.csv")) == 6
    status, out, _ = run(*words, "--exponents", "nested", "--nests", "men=relationship", "--method", "min_distance")
    assert "men_nesting[marriage]" in out and "women_nesting" not in out and "Test of the specification" in out

    couples = marriage.simulate_couples(couples=200)[0].assign(w=np.arange(200) % 3 + 1)
    couples.to_csv(file, index=False)
    traits = ["--men-traits", "education_m,height_m", "--women-traits", "education_w", "--survey-weights", "w"]
    status, out, err = run("marriage", file, *traits, "--out", tmp_path / "b")
    fit = marriage.Affinity(couples, ["education_m", "height_m"], ["education_w"]).fit(
        weights="w", weight_kind="sampling"
    )
    assert (status, err) == (0, "") and "rank" in out and (tmp_path / "b" / "affinity.png").exists()
    np.testing.assert_allclose(jm.load(tmp_path / "b" / "fit.jmfit").tidy(), fit.tidy())


def test_marriage_uses_or_refuses_every_option_of_microdata(run, tmp_path):
    people = marriage.simulate_people(households=1_000, clusters=40)[0]
    people.assign(SEX=2 - people["SEX"]).to_csv(tmp_path / "people.csv", index=False)
    words = ["marriage", tmp_path / "people.csv", "--types", "EDUC", "--survey-weights", "PERWT", "--male", 1]
    words += ["--exponents", "choo_siow", "--method", "min_distance"]
    status, out, _ = run(*words, "--scale-men-type", "3=1.2", "--scale-women", 0.5)
    assert status == 0 and "men of type 3 x 1.2, women x 0.5" in out and "Expected utility" in out
    assert "--survey-weights" in run(*words, "--couples", "PERWT")[2]
    assert "--survey-cluster" in run(*words, "--cluster", "CLUSTER")[2]
    assert "--exponents" in run(*words, "--men-traits", "EDUC", "--women-traits", "EDUC")[2]


@pytest.mark.slow
def test_demand_with_supply_nests_a_survey_and_a_merger_gives_the_librarys_numbers(run, tmp_path):
    products, agents, _ = demand.simulate(1, markets=40, products=6, firms=3)
    products = products.assign(kind=products["product_ids"] % 2)
    products.to_csv(tmp_path / "p.csv", index=False)
    agents.to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "m.csv").write_text("Name,Value,respondents,agent,first,given\nincome,0.1,500,income,1,First\n")
    formulas = demand.SIMULATED_FORMULAS | {"supply": "1 + size + demand_instruments0"}
    words = ["demand", tmp_path / "p.csv", tmp_path / "a.csv", *(x for k, v in formulas.items() for x in (f"--{k}", v))]
    words += [
        "--sigma",
        "0,0.5,0.5",
        "--pi",
        "0.2;0;0",
        "--column",
        "nests=kind",
        "--rho",
        "0.1",
        "--beta",
        "prices=-3",
    ]
    words += ["--micro", tmp_path / "m.csv", "--merge", "0,1", "--cost-savings", "0.02", "--market", "3"]
    status, out, _ = run(*words, "--out", tmp_path / "o")
    model = demand.RandomCoefficients(tmp_path / "p.csv", tmp_path / "a.csv", **formulas, nests="kind")
    survey = demand.MicroMoments(500, {"income": (0.1, demand.demographic_mean("income"))})
    fit = model.fit([0, 0.5, 0.5], [[0.2], [0], [0]], rho=0.1, beta={"prices": -3}, micro=survey)
    assert status == 0 and out.startswith(fit.summary())
    effects = model.merger(fit, products["firm_ids"].replace(1, 0), 3, cost_savings=0.02)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "o" / "merger.csv")["change"], effects["change"], rtol=1e-6)
    assert len(pd.read_csv(tmp_path / "o" / "pass_through.csv")) == 36


def test_demand_builds_instruments_and_refits_with_optimal_ones(run, tmp_path):
    demand.simulate(1, markets=40, products=6, firms=3)[0].to_csv(tmp_path / "p.csv", index=False)
    words = ["demand", tmp_path / "p.csv", "--linear", "1 + prices + size", "--add-instruments", "local:0 + rating"]
    assert "chi2(11)" in run(*words)[1]
    assert "exactly identified" in run(*words, "--optimal-instruments")[1]
    assert "--merge" in run(*words, "--merge", "0,7")[2]
