"""The comparison behind the manual's tests forgives rounding and nothing else."""

import pytest

from tests.manual.outputs import is_excerpt, is_same


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("beta[price]  -0.319", "beta[price] -0.320"),
        ("0.000", "-0.000"),
        ("Log-likelihood: -12,345.678", "Log-likelihood: -12,345.912"),
        ("error 2.2e-15", "error 0.0e+00"),
        ("-------\nm 1", "----------\nm 1"),
        ("Trust region (exact): 7 steps, gradient 2.2e-08.", "Trust region (exact): 8 steps, gradient 1.0e-11."),
    ],
)
def test_rounding_is_forgiven(shown, printed):
    assert is_same(shown, printed)


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("0.319", "0.321"),
        ("0.319", "-0.319"),
        ("0.3", "0.34"),
        ("0.319", "nan"),
        ("Observations: 100,000", "Observations: 100,001"),
        ("alpha 0.7", "beta 0.7"),
        ("x1 0.7", "x2 0.7"),
        ("0.7 0.1", "0.7"),
    ],
)
def test_any_other_difference_is_found(shown, printed):
    assert not is_same(shown, printed) and not is_excerpt(shown, printed)


def test_an_excerpt_is_unbroken_and_not_empty():
    assert is_excerpt("b 2", "a 1\nb 2\nc 3")
    assert not is_excerpt("a 1\nc 3", "a 1\nb 2\nc 3") and not is_excerpt("\n", "a 1")
