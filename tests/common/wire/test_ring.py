import math
from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fedvi_common.data.agreement.veil import from_power_sums, power_sums
from fedvi_common.wire.masking import MOST_SITES
from fedvi_common.wire.masking.ring import REPLIES, TOTALS

NUMBERS = st.floats(
    -float(REPLIES.largest), float(REPLIES.largest), exclude_min=True, exclude_max=True
)


def sent(ring, words):
    return ring.of_bytes(ring.to_bytes(words))


@given(st.lists(NUMBERS, min_size=1, max_size=8))
def test_a_sum_of_words_is_the_exact_sum(numbers):
    words = sent(REPLIES, REPLIES.of_floats(np.array(numbers)))
    [total] = REPLIES.to_floats(words.sum(axis=0, keepdims=True))
    exact = sum(map(Fraction, numbers))
    assert abs(Fraction(total) - exact) <= len(numbers) * REPLIES.step + 2 * math.ulp(exact)


def test_the_most_sites_with_the_largest_numbers_do_not_overflow():
    largest = np.nextafter(float(REPLIES.largest), 0) * np.array([1, -1])
    total = REPLIES.to_floats(MOST_SITES * sent(REPLIES, REPLIES.of_floats(largest)))
    assert (total == MOST_SITES * largest).all()


@given(st.lists(st.integers(-TOTALS.largest + 1, TOTALS.largest - 1), min_size=1, max_size=8))
def test_totals_add_exactly(numbers):
    words = sent(TOTALS, TOTALS.of_integers(numbers))
    assert TOTALS.to_integers(words.sum(axis=0, keepdims=True)) == [sum(numbers)]


def test_a_variance_survives_a_far_larger_mean():
    sites = [1e9 + np.arange(n, n + 4) / 1024 for n in (0, 4, 8)]
    sums = [power_sums(len(site), site.mean(), site.std()) for site in sites]
    _, mean, deviation = from_power_sums(*map(sum, zip(*sums, strict=True)))
    assert mean == np.mean(sites)
    assert math.isclose(deviation, np.std(np.arange(12) / 1024), rel_tol=1e-14)
