"""Awkward inputs for the kernel's entries for sums of curves, and their dense matrices."""

import numpy as np

from sitr.learners.terms._axis import basis_of
from sitr.learners.terms._shapes import Shapes
from sitr.smoothing._columns import Columns
from sitr.smoothing._sum_types import (
    FRACTION_BITS,
    MOST_COLUMNS,
    Bins,
    KnotProducts,
    SharedPrior,
    SumLikelihood,
)

WHOLE = 2**FRACTION_BITS


def draw_size(rng):
    """Return n and K. Sums of over 8,192 rows are made in several parts."""
    if rng.random() < 0.06:
        return 17_000, rng.integers(1, 3)
    return rng.choice([0, 1, 7, 64, 257, 700]), rng.choice([1, 2, rng.integers(3, 20)])


def in_any_layout(rng, values):
    """Return them by row, by column, reversed or unaligned; or else the first row, broadcast."""
    return [
        lambda: values,
        lambda: np.asfortranarray(values),
        lambda: values.repeat(2, axis=0)[::-2],
        lambda: np.frombuffer(b"x" + values.tobytes(), values.dtype, offset=1).reshape(
            values.shape
        ),
        lambda: np.broadcast_to(values[:1], values.shape),
    ][rng.choice(5, p=[0.3, 0.2, 0.2, 0.1, 0.2])]()


def draw_binning(rng):
    """Return knots, which may be tied; x, which may be at or beyond them; and a direction."""
    knots = np.sort(rng.standard_t(2, rng.choice([1, 2, 9, 80, 1024])))
    x = in_any_layout(rng, 2 * rng.normal(size=(draw_size(rng)[0], 3)))
    if rng.random() < 0.4:
        return knots.round(1), x.round(1), np.array([0.0, 1, 0])
    return knots, x, rng.normal(size=3)


def draw_bins(rng, n, least=0):
    bins = []
    for knots in rng.choice([1, 2, 3, 20], rng.choice([least, 1, 2, 3, 11 if n < 1000 else 4])):
        at = rng.integers(0, (knots - 1) * WHOLE + 1, n, np.int32)
        if rng.random() < 0.3:
            at = (np.round(at / WHOLE) * WHOLE).astype(np.int32)
        factor = in_any_layout(rng, rng.normal(size=n)) if rng.random() < 0.3 else None
        bins.append(Bins(in_any_layout(rng, at), int(knots), factor))
    return bins


def draw_weights(rng, n):
    return in_any_layout(
        rng, rng.exponential(size=n) * (rng.random(n) < rng.choice([0, 0.7, 1, 1]))
    )


def draw_subtraction(rng):
    n, k = draw_size(rng)
    bins = draw_bins(rng, n)
    shapes = (sum(each.knots for each in bins), k), k, (n, k), n
    return bins, *(in_any_layout(rng, rng.normal(size=shape)) for shape in shapes)


def draw_knot_sums(rng):
    n, k = draw_size(rng)
    instrument, residual = (in_any_layout(rng, rng.normal(size=shape)) for shape in [(n, k), n])
    given = draw_bins(rng, n), instrument, draw_weights(rng, n)
    return *given, residual if rng.random() < 0.7 else None


def draw_curve_products(rng):
    (n, k), count = draw_size(rng), rng.integers(1, MOST_COLUMNS + 1)
    bins = draw_bins(rng, n, least=1)
    curves = in_any_layout(rng, rng.normal(size=(sum(each.knots for each in bins), count)))
    widths = np.minimum(rng.integers(1, 2 * count, len(bins)), count)
    source = in_any_layout(rng, rng.normal(size=(n, k)))
    weights = [Columns(source), Columns(source[:, :1], draw_weights(rng, n), squared=True)]
    start = int(rng.choice([0, rng.integers(widths.sum() + 1)]))
    return bins, curves, widths, weights[rng.integers(2) :], bool(rng.integers(2)), start


def hats(bins):
    """Return the (n, m) values of the functions that are 1 at one knot, and 0 at the rest."""
    values = np.maximum(1 - np.abs(bins.at[:, None] / WHOLE - np.arange(bins.knots)), 0)
    return values if bins.factor is None else values * bins.factor[:, None]


def products_of(design, weights=1.0):
    gram = design.T * weights @ design
    return KnotProducts(np.diag(gram).copy(), np.r_[np.diag(gram, 1), 0])


def draw_unscaled(rng):
    """Return (n, m) hat functions, and curves, of which the first varies only where no row is."""
    m = rng.choice([2, 3, 30])
    design = hats(Bins(rng.integers(0, (m - 2) * WHOLE + 1, 50), m))
    curves = rng.normal(size=(m, rng.choice([1, 7, 8, 21]))) * 10.0 ** rng.integers(-8, 9)
    curves[:-1, 0] = curves[0, 0]
    return design, curves


def draw_basis(rng, index):
    """Return the hat functions of an index between 0 and 1, and a line, a smooth curve or any."""
    m, atoms, waves = [(2, 1, 0), (3, 3, 1), (9, 1, 5), (9, 8, 5), (12, 19, 7)][rng.integers(5)]
    design, knots = hats(Bins(np.round(index * (m - 1) * WHOLE), m)), np.arange(float(m))
    atoms, prior = np.c_[knots, rng.normal(size=(m, atoms - 1))], rng.dirichlet(np.ones(atoms))
    shapes = Shapes(knots, atoms, prior, rng.normal(size=(m, waves)))
    return design, basis_of(shapes, products_of(design))


def draw_prior(rng, count):
    """Some curves may be levels of one column, and some surely there."""
    columns = np.unique(rng.integers(rng.choice([2, 99]), size=count), return_inverse=True)[1]
    sure = (rng.random(count) < 0.25) & (np.bincount(columns)[columns] == 1)
    return SharedPrior(np.where(sure, np.inf, rng.dirichlet(np.ones(count))), columns)


def draw_sum(rng, apart=None, signal=None, count=None):
    """Return a likelihood and a prior. Each index is about `apart` from the first."""
    n, count, k = 150, count or rng.choice([1, 2, 3, 6]), rng.choice([1, 1, 2, rng.integers(3, 20)])
    apart = rng.choice([1, 1, 0.1]) if apart is None else apart
    signal = rng.choice([0, 2, 6]) if signal is None else signal
    indexes = (1 - apart) * rng.random(n) + apart * rng.random((count, n))
    designs, bases = zip(*(draw_basis(rng, index) for index in indexes), strict=True)
    shared = np.hstack([design @ each.shared for design, each in zip(designs, bases, strict=True)])
    y = rng.normal(size=(n, k)) + signal * designs[0] @ bases[0].atoms[:, -1:] * rng.normal(size=k)
    current = [rng.normal(size=(len(each.atoms), k)) * rng.choice([0, 0.03]) for each in bases]
    current = [each.information.centred(own) for each, own in zip(bases, current, strict=True)]
    y -= sum(design @ own for design, own in zip(designs, current, strict=True))
    meats = KnotProducts.end_to_end([products_of(d, rng.exponential(size=n)) for d in designs])
    scores, errors = np.hstack(designs).T @ y, rng.uniform(0.7, 1.5, count)
    data = SumLikelihood(bases, scores, meats, np.vstack(current), shared.T @ shared, errors)
    return data, draw_prior(rng, count)
