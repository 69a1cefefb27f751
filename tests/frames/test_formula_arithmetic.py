"""A formula's arithmetic against the same arithmetic in Python's exact whole numbers or in floats."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.frames import formulas
from jaxmatch.frames.value_labels import labelled_categorical

POP, GDP = np.array([3e6, 5e6, 1e6, 6e6]), np.array([4e9, 5e9, 9e9, 2e9])
A, B, LEVEL = np.array([1.0, 1, 0, 0]), np.array([1.0, 0, 1, 0]), np.array([1.0, 3, 2, 3])


@pytest.fixture
def table():
    return pd.DataFrame({"pop": POP.astype(int), "gdp": GDP.astype(int), "a": A == 1, "b": B == 1}).assign(
        d=A.astype(int),
        word=["TRUE", "TRUE", "FALSE", "FALSE"],
        school=labelled_categorical(LEVEL, {1: "primary", 2: "secondary", 3: "college"}),
        grade=pd.Categorical(LEVEL.astype(int)),
        money=[Decimal(x) for x in ("1.5", "2.25", "3", "4")],
        start=["31/01/2020", "01/02/2020", "15/01/2020", "01/01/2021"],
        end=pd.to_datetime(["2020-02-01", "2020-02-11", "2020-01-18", "2021-01-05"]),
    )


def column(term, table):
    return jm.design(f"0 + {term}", table).matrix[:, 0]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(pop**3)", POP**3),
        ("I(gdp * gdp - pop)", GDP**2 - POP),
        ("gdp:pop:I(gdp + 1)", GDP * POP * (GDP + 1)),
        ("log(gdp**2)", 2 * np.log(GDP)),
        ("np.square(gdp)", GDP**2),
        ("np.power(pop, 3)", POP**3),
        ("np.power(pop, -1)", 1 / POP),
        ("np.prod([gdp, gdp], axis=0)", GDP**2),
        ("I(pop.pow(3))", POP**3),
        ("I(pop / gdp.max()**2)", POP / 81e18),
        ("I(pop**-2)", POP**-2),
        ("I(100**(10 * d))", 1e20**A),
        ("I(gdp**2 > 2e19)", GDP**2 > 2e19),
        ("poly(pop, 1, raw=True):poly(gdp**2, 1, raw=True)", POP * GDP**2),
        ("exp10(d)", 10**A),
        ("I(a + b)", A + B),
        ("I(a - b)", A - B),
        ("I(-a)", -A),
        ("I(a / (a + b + 1))", A / (A + B + 1)),
        ("I((pop > 2e6) + (gdp > 3e9))", [2, 2, 1, 1]),
        ("np.add(a, b)", A + B),
        ("exp(a)", np.exp(A)),
        ("I(~d)", 1 - A),
        ("I(~(a * b) & d)", [0, 1, 0, 0]),
        ("I(word * pop)", A * POP),
        ("I(a == 'TRUE')", A),
        ("I(school**2)", LEVEL**2),
        ("log(school)", np.log(LEVEL)),
        ("I(school >= 2)", LEVEL >= 2),
        ("I(school == 'college')", LEVEL == 3),
        ("I(school.isin([1, 2]))", LEVEL < 3),
        ("I(school.isin(['primary']))", LEVEL == 1),
        ("I(grade * 2)", 2 * LEVEL),
        ("log(grade)", np.log(LEVEL)),
        ("log(money)", np.log([1.5, 2.25, 3, 4])),
        ("I((end - start).dt.days)", [1, 10, 3, 4]),
        ("I(start.dt.year)", [2020, 2020, 2020, 2021]),
        ("I(start > '2020-01-20')", [1, 1, 0, 1]),
    ],
)
def test_arithmetic_is_that_of_real_numbers(table, term, expected):
    assert_allclose(column(term, table), expected, rtol=1e-14)


expressions = st.recursive(
    st.sampled_from(["x", "y", "a", "b", "7"]),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner) | inner.map("({}**2)".format),
    max_leaves=5,
)


@settings(deadline=None, max_examples=60)
@given(expressions, st.integers(-(2**40), 2**40), st.integers(-127, 127), st.booleans(), st.booleans())
def test_against_exact_whole_numbers(code, x, y, a, b):
    table = pd.DataFrame({"x": [x], "y": np.int8([y]), "a": [a], "b": [b]})
    found = formulas.from_terms(formulas.parse(f"0 + I({code})"), table).matrix.item()
    size = eval(code.replace("-", "+"), {"x": abs(x), "y": abs(y), "a": a, "b": b})  # which bounds the rounding
    assert abs(found - eval(code, {"x": x, "y": y, "a": a, "b": b})) <= 1e-13 * size


def test_whole_numbers_stay_whole_and_exact_as_categories(table):
    assert jm.design("C(pop // 4000000)", table).names == ("Intercept", "C(pop // 4000000)[T.1]")
    assert jm.design("C(a + b)", table).names[1:] == ("C(a + b)[T.1]", "C(a + b)[T.2]")
    for ids in (2**60 + np.arange(4), np.uint64(2**63) + np.arange(4, dtype="uint64")):
        assert len(jm.design("C(id)", table.assign(id=ids)).names) == 4
        assert_allclose(column("I(id % 2)", table.assign(id=ids)), [0, 1, 0, 1])
        assert_allclose(column("I(id - 5)", table.assign(id=ids)), ids.astype(float))


@pytest.mark.parametrize(
    ("formula", "message", "names"),
    [
        ("gdp/pop", r"write I\(gdp / pop\)", ("gdp", "gdp:pop")),
        ("log(gdp)/log(pop)", "not a ratio", ("log(gdp)", "log(gdp):log(pop)")),
        ("1/pop", r"I\(1 / pop\)", ("pop",)),
        ("pop*pop", r"I\(pop\*\*2\)", ("pop",)),
        ("pop:gdp:pop", r"I\(pop\*\*2\)", ("pop:gdp",)),
        ("I(pop > 0 & d) + I(gdp & pop)", "parentheses", None),
    ],
)
def test_what_looks_like_arithmetic_but_is_not_warns(table, formula, message, names):
    with pytest.warns(jm.JaxmatchWarning, match=message):
        found = formulas.from_terms(formulas.parse(formula), table)
    assert names is None or found.names[1:] == names


def test_nesting_in_a_category_does_not_warn(table):
    assert len(jm.design("word/pop", table).names) == 4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(place * d)", "arithmetic on 'place', which holds text"),
        ("I(pop == 'Refused')", "compares 'pop', which holds numbers"),
        ("C(place.map({'x': 1, 'y': 2}))", "has no value in row 3"),
        ("I(pop // (d - d))", "not a finite number"),
        ("I(pop * 10**10**10)", "cannot be evaluated"),
    ],
)
def test_arithmetic_without_a_meaning_is_refused(table, formula, message):
    with pytest.raises(jm.InputError, match=message):
        jm.design(formula, table.assign(place=list("xyxz")))


@pytest.mark.parametrize("outcome", ["a", "word", "school", "grade", "money", "a + b", "I(~a)", "gdp**2 / 1e18"])
def test_outcomes_are_numbers(table, outcome):
    expected = {"school": LEVEL, "grade": LEVEL, "money": [1.5, 2.25, 3, 4], "a + b": A + B, "I(~a)": 1 - A}
    values = (expected | {"gdp**2 / 1e18": GDP**2 / 1e18}).get(outcome, A)
    assert_allclose(jm.iv(f"{outcome} ~ pop", table).params["pop"], np.polyfit(POP, values, 1)[0])


@pytest.mark.parametrize("name", ["start", "end"])
def test_a_date_is_a_trend_with_a_warning(table, name):
    with pytest.warns(jm.JaxmatchWarning, match=rf"days since 1 January 1970. Write C\({name}\)"):
        made = jm.design(name, table)
    assert made.matrix[0, 1] == 18_292 + (name == "end")
    assert made.apply(pd.DataFrame({name: ["1970-01-11"]}))[0, 1] == 10
    assert len(jm.design(f"C({name})", table).names) == 4


@pytest.mark.parametrize("form", ["{}%", "${}.00", "{},5", "1,{}00", "({}) €", "-£{}"])
def test_formatted_numbers_never_become_dummies_quietly(form):
    table = pd.DataFrame({"x": [form.format(i) for i in range(30)] * 2})
    with pytest.raises(jm.InputError, match=r"'x' holds .* Make the column numeric, or write C\(x\)"):
        jm.design("x", table)
    with pytest.warns(jm.JaxmatchWarning, match="each value gets a dummy"):
        jm.design("x", table.head(3))


def test_dates_with_a_stray_word_are_refused():
    days = [*pd.date_range("2020-01-01", periods=30).strftime("%Y-%m-%d"), "unknown"]
    with pytest.raises(jm.InputError, match="'unknown' as text, though most of it looks like dates, in row 30"):
        jm.design("day", pd.DataFrame({"day": days}))


def test_a_partly_labelled_variable_from_pandas_warns():
    ages = [*range(20, 40), "Refused"]
    with pytest.warns(jm.JaxmatchWarning, match="'age' is a pandas Categorical of numbers"):
        jm.design("age", pd.DataFrame({"age": pd.Categorical(ages, ages, ordered=True)}))


@pytest.mark.parametrize(
    "name", ["my.age", "x.1", "my.class", "class", "yield", "C", "I", "np", "log", "Q", "\u00b5", "Intercept"]
)
def test_any_name_can_be_a_column(name):
    r = np.random.default_rng(0)
    table = pd.DataFrame({"y": r.normal(size=30), "x": 1 + r.random(30), "g": np.arange(30) % 3})
    formula = "y ~ {0} + log({0}) + I(`{0}`**2) + C(g):np.sqrt({0})"
    expected = jm.iv(formula.format("x"), table).tidy()
    found = jm.iv(formula.format(name), table.rename(columns={"x": name})).tidy()
    assert found.index.is_unique
    assert_allclose(found, expected)


def test_brackets_and_tildes_in_names_are_not_the_formulas(table):
    table = table.rename(columns={"gdp": "gdp [~usd]", "pop": "pop [~n]"})
    fit = jm.iv("`gdp [~usd]` ~ [`pop [~n]` ~ I(~b)]", table)
    assert_allclose(fit.params["pop [~n]"], np.cov(GDP, B)[0, 1] / np.cov(POP, B)[0, 1])


def test_a_misspelt_dotted_name_gets_a_suggestion(table):
    with pytest.raises(jm.InputError, match="no column 'my.pp'. Did you mean 'my.pop'"):
        jm.design("log(my.pp)", table.rename(columns={"pop": "my.pop"}))


@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table])
def test_polars_and_arrow_tables(frame):
    table = frame({"x": [1, 2, 4, 7], "g": list("abab")})
    made = jm.design("x + g", table)
    assert_allclose(made.matrix, [[1, 1, 0], [1, 2, 1], [1, 4, 0], [1, 7, 1]])
    assert_allclose(made.apply(table), made.matrix)


def test_a_sum_of_a_thousand_columns(table):
    assert_allclose(column("I(" + " + ".join(["pop"] * 1000) + ")", table), 1000 * POP)


@pytest.mark.parametrize(
    "style", ["${}.5M", "<{}", "{}.1*", "{}.5D+02", "{}:30", "{} years", "20{:02}-01", "20{:02}Q1"]
)
def test_many_quantities_in_text_do_not_become_dummies_silently(style):
    table = pd.DataFrame({"x": [style.format(i) for i in range(10, 35)] * 2})
    with pytest.warns(jm.JaxmatchWarning, match=r"each value gets a dummy.*C\(x\)"):
        jm.design("x", table)
    jm.design("C(x)", table)
    jm.design("x", table.head(5))


def test_numbers_among_mostly_refusals_do_not_become_dummies_silently():
    with pytest.warns(jm.JaxmatchWarning, match="holds numbers such as '0.0'"):
        jm.design("x", pd.DataFrame({"x": [str(1.5 * i) for i in range(25)] + ["Refused"] * 40}))


@pytest.mark.parametrize("term", ["I(pop.apply(lambda x: x**3))", "I([x**3 for x in pop])"])
def test_a_huge_result_of_pythons_own_arithmetic_is_a_number(term):
    made = jm.design(f"0 + {term}", pd.DataFrame({"pop": [5_000_000, 2, 3]}))
    assert made.matrix.tolist() == [[1.25e20], [8], [27]]


@pytest.mark.parametrize("name", ["lambda", "in", "is"])
def test_a_column_named_after_one_of_pythons_operators(name):
    made = jm.design(f"0 + {name} + I({name}**2)", pd.DataFrame({name: [1.0, 2, 3]}))
    assert made.matrix.T.tolist() == [[1, 2, 3], [1, 4, 9]]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(end.dt.year**3)", np.array([2020.0, 2020, 2020, 2021]) ** 3),
        ("I(grade.cat.codes * 100)", (LEVEL - 1) * 100),
        ("I(pop.astype('int32') * pop.astype('int32'))", POP**2),
        ("I(sum(x**3 for x in [pop, gdp]))", POP**3 + GDP**3),
        ("I(a + b if True else a)", A + B),
    ],
)
def test_narrow_results_and_python_constructs_do_not_wrap_around(table, term, expected):
    assert_allclose(column(term, table), expected, rtol=1e-15)


def test_dividing_terms_by_a_number(table):
    with pytest.warns(jm.JaxmatchWarning, match=r"divides nothing.*I\(\(pop \+ gdp\) / 2\)"):
        assert jm.design("0 + (pop + gdp)/2", table).names == ("pop", "gdp", "pop:gdp")
    assert_allclose(column("I((pop + gdp) / 2)", table), (POP + GDP) / 2)
    for formula in ("pop/1000", "2*pop"):
        with pytest.raises(jm.InputError, match=r"Write arithmetic inside I\(\)"):
            jm.design(formula, table)


@pytest.mark.parametrize(("name", "ours"), [("ln", "log"), ("sqrt", "np.sqrt"), ("as.factor", "C")])
def test_a_function_from_r_or_stata_is_translated_in_the_error(table, name, ours):
    with pytest.raises(jm.InputError, match=rf"Write {ours}\(\) in place of {name}\(\)"):
        jm.design(f"{name}(pop)", table)


@pytest.mark.parametrize("label", ["{} years", "[{0}] {0}", "{0}. {0} years"])
def test_a_quantity_with_a_label_for_every_value_warns(label):
    ages = np.arange(18, 40)
    people = pd.DataFrame({"age": labelled_categorical(ages, {age: label.format(age) for age in ages})})
    for rows in (people, people.assign(age=pd.Categorical(ages.astype(str), ordered=True))):
        with pytest.warns(jm.JaxmatchWarning, match="'age' .* each value gets a dummy"):
            assert len(jm.design("age", rows).names) == len(ages)
    assert_allclose(column("I(age + 0)", people), ages)


def test_numbered_names_are_categories():
    labels = {code: f"{code}. Town {letter}" for code, letter in enumerate("abcdefghijklmnop", 1)}
    assert len(jm.design("town", pd.DataFrame({"town": labelled_categorical(list(labels), labels)})).names) == 16


@pytest.mark.parametrize(("yes", "no"), [("T", "F"), ("WAHR", "FALSCH"), ("VRAI", "FAUX"), ("VERDADERO", "FALSO")])
def test_true_and_false_in_other_languages_are_an_outcome(yes, no):
    fit = jm.iv("won ~ 1", pd.DataFrame({"won": [yes, no, yes, yes]}))
    assert_allclose(fit.tidy()["estimate"], [0.75])
