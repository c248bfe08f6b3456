import math

import numpy as np
import pytest

from streamvol.model.filter.quads import exp, for_all, lgamma, log, quads, same, sqrt, where
from streamvol.model.jit import uncached_kernel

TABLES = np.dtype([("before", "<f4"), ("table", "<f8", (4, 2, 3))])


def together(tables, column, out):
    table, c = quads(tables[0]["table"]), quads(column)
    a, b = table[0][2], table[1][0]
    total = same(0.5)
    total += a * b + 3 * c
    chosen = where(a < b, -exp(a) / 7, 1 - log(abs(b - c)) * sqrt(total))
    for m in range(4):
        out[m] = (chosen + lgamma(c))[m]
    return for_all(a < 1.0), for_all(a < b)


def one_by_one(tables, column, out):
    for m in range(4):
        table, c = tables[0]["table"], column[min(m, len(column) - 1)]
        a, b = table[m, 0, 2], table[m, 1, 0]
        root = math.sqrt(0.5 + (a * b + 3 * c))
        out[m] = (-math.exp(a) / 7 if a < b else 1 - math.log(abs(b - c)) * root) + math.lgamma(c)


@pytest.mark.parametrize("make", [uncached_kernel, lambda plain: plain], ids=["compiled", "plain"])
def test_each_member_gets_the_bits_that_it_would_get_alone(make):
    by_quads, by_numbers = make(together), make(one_by_one)
    generator, tables = np.random.default_rng(0), np.zeros(1, TABLES)
    made, wanted = np.empty((2, 4))
    for count in [1, 2, 3, 4] * 100:
        table = tables["table"][0] = generator.random((4, 2, 3))
        column = generator.random(count)
        truths = by_quads(tables, column, made)
        by_numbers(tables, column, wanted)
        assert made.tolist() == wanted.tolist()
        assert truths == (True, all(table[:, 0, 2] < table[:, 1, 0]))
