"""From a survey's records to the table, and from its design to the standard errors."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmatch as jm
from jaxmatch.models import marriage
from jaxmatch.models.marriage import Marriage, tabulate

GAINS, DESIGN = "I(man == woman) + man", {"weights": "PERWT", "strata": "STRATA", "cluster": "CLUSTER"}
RECORDS = """YEAR,SERIAL,PERNUM,SPLOC,SEX,educ,w
2000,1,1,2,1,low,10
2000,1,2,1,2,high,20
2000,1,3,0,2,low,7
2000,2,1,0,1,low,5
2000,3,2,1,1,high,4
2000,3,1,2,1,low,3
2000,4,1,2,2,high,6
2000,5,1,0,2,high,2
2000,6,1,0,1,high,1
2010,1,1,2,2,low,8
2010,1,2,1,1,low,8
2010,2,1,2,1,low,9
2010,2,2,1,2,,9"""


@pytest.fixture(scope="module")
def people():
    return marriage.simulate_people(households=1_500, clusters=30)[0]


def records():
    return pd.read_csv(io.StringIO(RECORDS))


def errors(table, method="min_distance", **options):
    return Marriage(table, GAINS, "choo_siow").fit(method, **options).tidy()["std_error"]


def test_links_are_followed_within_households_and_those_matched_outside_are_not_single():
    """Household 3 is two men, household 4 lacks the husband's row, and the last woman has no type."""
    table = tabulate(records(), "educ", market="YEAR", weights="w", missing="drop").drop(columns="survey_design")
    assert table.to_numpy().tolist() == [
        [2000, 2000, "high", "high", 0, 5, 23, 1, 2],
        [2000, 2000, "high", "low", 0, 5, 7, 1, 7],
        [2000, 2000, "low", "high", 15, 23, 23, 5, 2],
        [2000, 2000, "low", "low", 0, 23, 7, 5, 7],
        [2010, 2010, "low", "low", 8, 17, 8, 0, 0],
    ]


def test_a_row_per_household_gives_what_a_row_per_person_does(people):
    homes = people.pivot(index=["SERIAL", "STRATA", "CLUSTER"], columns="SEX", values="EDUC").add_prefix("educ")
    homes = homes.reset_index().assign(PERWT=people.groupby("SERIAL")["PERWT"].mean().to_numpy())
    first = tabulate(people.sample(frac=1, random_state=0), "EDUC", **DESIGN)
    second = tabulate(homes, man="educ1", woman="educ2", **DESIGN)
    assert_allclose(first.iloc[:, :-1], second.iloc[:, :-1])
    assert_allclose(errors(first), errors(second))


def test_other_names_several_columns_and_relationships(people):
    own = people.rename(columns={"SERIAL": "home", "PERNUM": "line", "SPLOC": "partner"}).drop(columns="PERWT")
    own = own.assign(gender=own.pop("SEX") - 1, old=own["home"] % 2, kind=np.where(own["home"] % 3, "wed", "unwed"))
    links = {"household": "home", "person": "line", "spouse": "partner", "sex": "gender"}
    table = tabulate(
        own.assign(kind=own["kind"].where(own["partner"] > 0)), ["EDUC", "old"], relationship="kind", male=0, **links
    )
    expected = own.query("gender == 0 and partner > 0").groupby(["kind", "EDUC", "old"]).size()
    assert_allclose(table.groupby(["relationship", "man_EDUC", "man_old"])["couples"].sum(), expected)
    assert table["man"].iloc[0] == "1:0" and Marriage(table, "I(man_EDUC == woman_EDUC)").men_types.size == 6
    with pytest.raises(jm.InputError, match="male="):
        tabulate(own, "EDUC", **links)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("min_distance", {"exponents": "choo_siow"}),
        pytest.param("ml", {"exponents": "choo_siow"}, marks=pytest.mark.slow),
        pytest.param("moments", {"exponents": "choo_siow"}, marks=pytest.mark.slow),
        pytest.param("ml", {"singles": False}, marks=pytest.mark.slow),
    ],
)
def test_the_errors_are_the_stratified_linearisation_by_finite_differences(people, method, options):
    def fitted(records):
        return Marriage(tabulate(records, "EDUC", **DESIGN), GAINS, **options).fit(method)

    def influence(cluster):
        up, down = (
            people.assign(PERWT=people["PERWT"] * (1 + x * (people["CLUSTER"] == cluster))) for x in (0.1, -0.1)
        )
        return (fitted(up).vector - fitted(down).vector) / 0.2

    strata = people.groupby("CLUSTER")["STRATA"].first()
    moves = pd.DataFrame(map(influence, strata.index), strata.index)
    expected = np.sqrt((moves.groupby(strata).var() * 10).sum())
    fit = fitted(people)
    # Minimum distance also changes its weights, which matters only as far as the residuals are not zero.
    assert_allclose(fit.tidy()["std_error"], expected, rtol=0.08 if method == "min_distance" else 1e-3)
    assert "survey (30 clusters in 3 strata)" in fit.summary() and "t(27)" in fit.summary() and fit.loglik is None


def test_jackknife_replicates_agree_with_the_clusters_that_they_leave_out(people):
    kept = people[["CLUSTER"]].to_numpy() != 1 + np.arange(30)
    table = people.join(pd.DataFrame(people[["PERWT"]].to_numpy() * kept * 30 / 29).add_prefix("REPWTP"))
    found = tabulate(table, "EDUC", weights="PERWT", replicate_weights="repwtp", replicate_method="jackknife")
    expected = errors(tabulate(people, "EDUC", weights="PERWT", cluster="CLUSTER"))
    assert_allclose(errors(found), expected, rtol=1e-9)
    default = tabulate(table, "EDUC", weights="PERWT", replicate_weights="REPWTP")
    assert_allclose(errors(default), expected * np.sqrt(4 / 29), rtol=1e-9)


def test_without_weights_the_errors_and_the_test_are_those_of_the_bare_counts(people):
    table = tabulate(people.drop(columns="PERWT"), "EDUC")
    fits = [Marriage(x, GAINS, "choo_siow").fit("min_distance") for x in (table, table.drop(columns="survey_design"))]
    assert_allclose(fits[0].tidy()["std_error"], fits[1].tidy()["std_error"] * np.sqrt(1500 / 1499))
    assert_allclose(fits[0].j_test.statistic, fits[1].j_test.statistic, rtol=0.1)


def test_the_design_survives_changes_to_the_table_and_its_loss_is_an_error(people, tmp_path):
    table = tabulate(people, "EDUC", **DESIGN)
    counts = ["couples", "men", "women", "single_men", "single_women"]
    changed = table.merge(pd.DataFrame({"man": [1, 2, 3], "z": 0})).iloc[::-1].assign(**(table[counts] / 1000))
    assert_allclose(errors(changed), errors(table))
    twice = pd.concat([table.assign(market=0), tabulate(people, "EDUC", **DESIGN).assign(market=1)], ignore_index=True)
    assert_allclose(errors(twice), errors(table) / np.sqrt(2))
    table.to_csv(tmp_path / "table.csv", index=False)
    with pytest.raises(jm.InputError, match="lost the survey's design"):
        errors(tmp_path / "table.csv")
    assert (
        "effective"
        in Marriage(tmp_path / "table.csv", GAINS, "choo_siow").fit("min_distance", sample_size=900).summary()
    )

    fit = Marriage(table, GAINS, "choo_siow").fit("min_distance")
    for scores in (True, False):
        fit.save(tmp_path / "fit.jmfit", scores=scores)
        assert jm.load(tmp_path / "fit.jmfit").summary() == fit.summary()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"missing": "raise"}, "'educ' has no value"),
        ({}, {"household": "SERIAL"}, "the same 'PERNUM'"),
        ({"SPLOC": [2, 3, *[0] * 11]}, {}, "does not name that person back"),
        ({"SPLOC": 0}, {}, "No man and woman form a couple"),
        ({"area": np.arange(13)}, {"market": "area"}, "Partners differ in 'area'"),
        ({"w": -1}, {"weights": "w"}, "negative"),
        ({"w": [np.nan, *[1] * 12]}, {"weights": "w"}, "'w' has no value"),
        ({"c": 1}, {"cluster": "c"}, "No stratum has two clusters"),
        ({"r1": 1, "r2": 1}, {"weights": "w", "replicate_weights": "r"}, "replicate_method"),
        ({}, {"weights": "w", "replicate_weights": "r"}, "there are 0"),
        ({"r1": 1}, {"weights": "w", "replicate_weights": ["r1", "r2"], "replicate_method": 1}, "r2"),
        ({"SEX": ["Homme", "Femme"] * 6 + ["Femme"]}, {}, "male="),
        ({}, {"man": "educ"}, "For a row per person"),
    ],
)
def test_bad_records_are_explained(change, options, message):
    with pytest.raises(jm.InputError, match=message):
        tabulate(records().assign(**change), "educ", **{"missing": "drop"} | options)


def test_unused_weights_and_lonely_clusters_warn(people):
    with pytest.warns(jm.JaxmatchWarning, match="unweighted"):
        tabulate(people, "EDUC")
    with pytest.warns(jm.JaxmatchWarning, match="1 strata have one cluster"):
        tabulate(people.assign(STRATA=people["CLUSTER"] == 1), "EDUC", **DESIGN)


def test_value_labels_decide_the_sexes_and_a_code_may_be_given_as_text(people, tmp_path):
    expected = tabulate(people, "EDUC", weights="PERWT").drop(columns="survey_design")
    swapped = people.assign(SEX=3 - people["SEX"])
    swapped.to_stata(tmp_path / "people.dta", value_labels={"SEX": {1: "1. Female", 2: "2. Male"}})
    for table, options in ((tmp_path / "people.dta", {}), (swapped, {"male": "2"})):
        assert_allclose(tabulate(table, "EDUC", weights="PERWT", **options)["couples"], expected["couples"])


def test_a_code_for_no_spouse_that_is_taken_for_a_link_warns(people):
    with pytest.warns(jm.JaxmatchWarning, match="holds 99 for .* matched outside"):
        tabulate(people.assign(SPLOC=people["SPLOC"].replace(0, 99)), "EDUC", weights="PERWT")


def test_types_of_several_columns_compare_when_one_sex_lacks_a_combination(people):
    group = np.where(people["SEX"] == 1, people["SERIAL"] % 2, 0)
    table = tabulate(people.assign(group=group), ["EDUC", "group"], weights="PERWT")
    alike = (table["man_EDUC"] == table["woman_EDUC"]) & (table["man_group"] == 0)
    first, second = (
        Marriage(table.assign(alike=alike), x, "choo_siow").fit("min_distance") for x in ("I(man == woman)", "alike")
    )
    assert_allclose(first.vector, second.vector)


def test_the_summary_and_the_tests_say_which_errors_they_use(people):
    table = tabulate(people, "EDUC", **DESIGN)
    assert "ignore the survey's" in str(Marriage(table, GAINS, "choo_siow").fit("ml", cov="hessian").summary())
    model = Marriage(table, GAINS, "heteroskedastic")
    fit = model.fit("min_distance")
    test = model.tests(fit).iloc[0]
    assert test["df_denominator"] == 30 - people["STRATA"].nunique()
    assert_allclose(test["p_value"], stats.f.sf(*test[["statistic", "df", "df_denominator"]]))
    pd.testing.assert_frame_equal(fit.with_cov(distribution="normal").with_cov(distribution="t").tidy(), fit.tidy())
