import re

import pytest

from jaxmatch.cli.main import main
from jaxmatch.models import marriage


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


def test_help_has_an_example(run):
    status, out, _ = run("marriage", "--help")
    assert status == 0 and "jaxmatch marriage census.csv" in out
