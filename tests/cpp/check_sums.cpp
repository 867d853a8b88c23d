// The entries for sums of curves against brute force, as check_kernel.cpp does for the rest.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <limits>
#include <random>
#include <vector>

#include "sitr/binned.hpp"
#include "sitr/curve_products.hpp"
#include "sitr/propagate.hpp"

namespace {

using namespace sitr::detail;
using Values = std::vector<double>;

void expect_near(const Values& actual, const Values& expected, double tolerance, const char* what) {
  for (std::size_t i = 0; i < expected.size(); ++i) {
    if (std::abs(actual.at(i) - expected[i]) <= tolerance * (1 + std::abs(expected[i]))) continue;
    std::fprintf(stderr, "failed: %s: %g is not %g\n", what, actual[i], expected[i]);
    std::exit(1);
  }
}

Values draw(std::size_t count) {
  static std::mt19937_64 engine;
  Values values(count);
  for (double& value : values) value = std::uniform_real_distribution<double>(-1, 1)(engine);
  return values;
}

// Three curves of k columns, with 2, 1 and 6 knots from -0.8 on, 0.3 apart. The last has a factor.
struct Rows {
  static constexpr std::size_t kCurves = 3, kKnots = 9, kFirst[] = {0, 2, 3, kKnots};
  std::size_t n, k;
  Values x = draw(n * kCurves), z = draw(n * k), y = draw(n), w = draw(n), factor = draw(n);
  Values curves = draw(kKnots * k), hats = Values(n * kKnots);
  std::vector<std::int32_t> at[kCurves];
  std::vector<Bins> bins;
  std::vector<Strided> instrument;

  Rows(std::size_t rows, std::size_t columns, const sitr::Execution& execution)
      : n(rows), k(columns) {
    const double knots[] = {-0.8, -0.5, -0.2, 0.1, 0.4, 0.7}, one = 1;
    for (std::size_t j = 0; j < kCurves; ++j) {
      const std::size_t m = kFirst[j + 1] - kFirst[j];
      at[j].resize(n);
      bin_rows(knots, m, {{x.data() + j * n}}, &one, n, at[j].data(), execution);
      bins.push_back({at[j].data(), m, j == 2 ? factor.data() : nullptr});
      Values places(n), expected(n);
      for (std::size_t i = 0; i < n; ++i) {
        places[i] = at[j][i] / kPerInterval;
        expected[i] = std::clamp((x[j * n + i] + 0.8) / 0.3, 0.0, static_cast<double>(m - 1));
        for (std::size_t knot = 0; knot < m; ++knot) {
          const double hat = std::max(1 - std::abs(places[i] - static_cast<double>(knot)), 0.0);
          hats[i * kKnots + kFirst[j] + knot] = hat * (j == 2 ? factor[i] : 1);
        }
      }
      expect_near(places, expected, 0.51 / kPerInterval, "a row's bin");
    }
    for (std::size_t c = 0; c < k; ++c) {
      instrument.push_back({z.data() + (n ? c : 0), static_cast<std::ptrdiff_t>(k)});
    }
  }

  double value(std::size_t i, std::size_t j, std::size_t c) const {
    double sum = 0;
    for (std::size_t knot = kFirst[j]; knot < kFirst[j + 1]; ++knot) {
      sum += hats[i * kKnots + knot] * curves[knot * k + c];
    }
    return sum;
  }
};

void check_subtraction(const Rows& rows, const sitr::Execution& execution) {
  const Values average = draw(rows.k);
  Values out(rows.n), expected = rows.y;
  subtract_curves(rows.bins, rows.curves.data(), average.data(), rows.instrument, {rows.y.data()},
                  rows.n, out.data(), execution);
  for (std::size_t at = 0; at < rows.n * rows.k; ++at) {
    const std::size_t i = at / rows.k, c = at % rows.k;
    double effect = average[c];
    for (std::size_t j = 0; j < Rows::kCurves; ++j) effect += rows.value(i, j, c);
    expected[i] -= rows.z[at] * effect;
  }
  expect_near(out, expected, 1e-12, "what curves leave");
}

void check_knot_sums(const Rows& rows, bool residual, const sitr::Execution& execution) {
  const std::size_t k = rows.k, m = Rows::kKnots;
  Values scores(m * k), diagonal(m), next(m), totals(k + 1);
  Values expected[] = {scores, diagonal, next, totals};
  knot_sums(rows.bins, rows.instrument, {rows.w.data()}, {residual ? rows.y.data() : nullptr},
            rows.n, {scores.data(), diagonal.data(), next.data(), totals.data()}, execution);
  for (std::size_t i = 0; i < rows.n; ++i) {
    const double pull = rows.w[i] * (residual ? rows.y[i] : 1), *hat = &rows.hats[i * m];
    expected[3][k] += residual ? pull * rows.y[i] : 0;
    for (std::size_t c = 0; c < k; ++c) {
      const double z = rows.z[i * k + c];
      const double square = z * z * pull * (residual ? pull : 1) / static_cast<double>(k);
      expected[3][c] += z * pull;
      for (std::size_t j = 0; j < Rows::kCurves; ++j) {
        for (std::size_t knot = Rows::kFirst[j]; knot < Rows::kFirst[j + 1]; ++knot) {
          expected[0][knot * k + c] += hat[knot] * z * pull;
          expected[1][knot] += hat[knot] * hat[knot] * square;
          if (knot + 1 < Rows::kFirst[j + 1])
            expected[2][knot] += hat[knot] * hat[knot + 1] * square;
        }
      }
    }
  }
  expect_near(scores, expected[0], 1e-10, "scores at knots");
  expect_near(diagonal, expected[1], 1e-10, "squares at knots");
  expect_near(next, expected[2], 1e-10, "products of neighbouring knots");
  expect_near(totals, expected[3], 1e-10, "the scores' totals");
}

void check_products(const Rows& rows, std::size_t start, const sitr::Execution& execution) {
  const std::int64_t k = static_cast<std::int64_t>(rows.k), widths[] = {k, k, 1};
  const std::size_t size = 2 * rows.k + 1, each = (size - start) * size;
  Values out(2 * each), expected = out, values(size);
  curve_products(rows.bins, {rows.curves.data(), rows.k, widths},
                 {{{rows.y.data()}, {}}, {{rows.w.data()}, {}}}, true, start, rows.n, out.data(),
                 execution);
  for (std::size_t i = 0; i < rows.n; ++i) {
    for (std::size_t g = 0; g < size; ++g) values[g] = rows.value(i, g / rows.k, g % rows.k);
    for (std::size_t at = 0; at < each; ++at) {
      const double product = values[start + at / size] * values[at % size];
      expected[at] += rows.y[i] * product;
      expected[each + at] += rows.w[i] * product * product;
    }
  }
  expect_near(out, expected, 1e-10, "products of curves");
}

void check_rows(std::size_t n, std::size_t k, const sitr::Execution& execution) {
  const Rows rows(n, k, execution);
  check_subtraction(rows, execution);
  check_knot_sums(rows, n % 2, execution);
  if (k <= kMostColumns) check_products(rows, n % 2 * 2 * k, execution);
}

// Under products that are the identity, a standardised curve is centred and of length 1.
void check_standardise(std::size_t count, sitr::Isa isa) {
  const Values curves = draw(2 * count), ones(2, 1.0), zeros(2);
  Values out(2 * count), expected = out;
  standardise({ones.data(), zeros.data()}, curves.data(), 2, count, out.data(), isa);
  for (std::size_t c = 0; c < count; ++c) {
    expected[c] = std::copysign(std::sqrt(0.5), curves[c] - curves[count + c]);
    expected[count + c] = -expected[c];
  }
  expect_near(out, expected, 1e-12, "standardised curves");
}

// Two sizes, each with no deviation or another; and a grid of two points, that differ in the count.
constexpr double kSizes[] = {0.5, 3}, kDeviations[] = {0, 0.7, 2}, kPairs[] = {0.6, 0.4};
constexpr std::int64_t kPaired[] = {0, 1, 0, 2};
constexpr double kPoints[] = {0.3, 0.7}, kCounts[] = {1, 4}, kAnySize[] = {0, 0, 0.4, 0.6};
constexpr double kKinds[] = {0.1, 0.2, 0.3, 0.4, 0.1, 0.2, 0.3, 0.4};

// One whose knots are uncorrelated, and whose components are the first of them.
struct Curve {
  std::size_t m, n_atoms, waves;
  Values ones = Values(m, 1.0), zeros = Values(m), atoms = draw(m * n_atoms);
  Values prior = Values(n_atoms, 1 / static_cast<double>(n_atoms));
  Values components = Values(m * waves), variances = Values(waves), left = Values(n_atoms);

  Curve(std::size_t knots, std::size_t count, std::size_t rank)
      : m(knots), n_atoms(count), waves(rank) {
    for (std::size_t r = 0; r < waves; ++r) {
      components[r * waves + r] = 1;
      variances[r] = 1 / static_cast<double>(1 + r);
    }
    for (std::size_t at = waves * n_atoms; at < atoms.size(); ++at) {
      left[at % n_atoms] += atoms[at] * atoms[at];
    }
  }

  Basis basis() const {
    return {m,
            n_atoms,
            waves,
            {ones.data(), zeros.data()},
            atoms.data(),
            prior.data(),
            components.data(),
            variances.data(),
            atoms.data(),
            left.data()};
  }

  // Returns one member's Bayes factor, and adds that times its (m, k) mean and its probability.
  double member(std::size_t a, std::size_t s, std::size_t d, const double* y, std::size_t k,
                double chance, double* mean) const {
    Values noise(m, 1.0), height(k);
    const double deviation = kDeviations[kPaired[2 * s + d]], columns = static_cast<double>(k);
    for (std::size_t r = 0; r < waves; ++r) noise[r] += deviation * deviation * variances[r];
    double precision = 1 / (kSizes[s] * kSizes[s]), twice_log = 0, variance = 0;
    for (std::size_t i = 0; i < m; ++i) {
      const double atom = atoms[i * n_atoms + a];
      variance += atom * atom;
      precision += atom * atom / noise[i];
      twice_log -= columns * std::log(noise[i]);
      for (std::size_t c = 0; c < k; ++c) {
        height[c] += atom * y[i * k + c] / noise[i];
        twice_log += y[i * k + c] * y[i * k + c] * (1 - 1 / noise[i]);
      }
    }
    twice_log += 2 * std::log(prior[a]) * std::max(variance - 2, 0.0);  // of its score
    for (const double each : height) twice_log += each * each / precision;
    const double factor =
        std::exp((twice_log - columns * std::log(precision * kSizes[s] * kSizes[s])) / 2);
    for (std::size_t at = 0; at < m * k; ++at) {
      const double fitted = atoms[at / k * n_atoms + a] * height[at % k] / precision;
      mean[at] += chance * factor * (y[at] - (y[at] - fitted) / noise[at / k]);
    }
    return factor;
  }

  // Returns the Bayes factor under (2, S) probabilities, and adds that times the mean and `by`.
  double mixture(const double* kinds, const double* y, std::size_t k, double by,
                 double* mean) const {
    double sum = 0;
    for (std::size_t s = 0; s < 2; ++s) {
      sum += kinds[s] * member(0, s, 0, y, k, by * kinds[s], mean);
      for (std::size_t at = 0; at < 2 * n_atoms; ++at) {
        const double chance = kinds[2 + s] * prior[at / 2] * kPairs[at % 2];
        sum += chance * member(at / 2, s, at % 2, y, k, by * chance, mean);
      }
    }
    return sum;
  }
};

// Of uncorrelated curves, the first is surely there, and the others are two levels of one column.
void check_propagation(std::size_t k, std::size_t atoms, const sitr::Execution& execution) {
  const Curve curves[] = {{12, atoms, 9}, {2, 1, 1}, {4, 9, 2}};
  const std::size_t first[] = {0, 12, 14}, m = 18, q = 6;
  const double shares[] = {std::numeric_limits<double>::infinity(), 0.2, 0.3};
  const std::int64_t columns[] = {0, 1, 1};
  const Values scores = draw(m * k), ones(m, 1.0), zeros(m * k);
  Values coupling(q * q), precision(q, 0.1), sites(q * k), means(m * k), kinds(12), rough(3);
  Values covariance(q * q), variances(q), cavities(q * k), information(q);
  for (std::size_t i = 0; i < q; ++i) coupling[i * q + i] = 1;
  const double log_pairs[] = {std::log(kPairs[0]), std::log(kPairs[1])};
  const SizePrior sizes{2, 3, 2, kSizes, kDeviations, kPaired, log_pairs, 0};
  const SumLikelihood data{{curves[0].basis(), curves[1].basis(), curves[2].basis()},
                           k,
                           scores.data(),
                           zeros.data(),
                           {ones.data(), zeros.data()},
                           coupling.data(),
                           ones.data()};
  SumPosterior out{precision.data(), sites.data(),    means.data(),
                   kinds.data(),     rough.data(),    covariance.data(),
                   variances.data(), cavities.data(), information.data()};
  SharedPrior prior({2, 4, kPoints, kCounts, kKinds, kAnySize}, shares, columns, 3);
  Propagation(data, sizes, prior, out, execution).run();

  Values expected(m * k);
  auto factor = [&](std::size_t j, const double* chances, double by = 0) {
    return curves[j].mixture(chances, &scores[first[j] * k], k, by, &expected[first[j] * k]);
  };
  double of_levels = 0;
  for (std::size_t h = 0; h < 2; ++h) {
    const double pooled = -std::expm1(-kCounts[h] * (shares[1] + shares[2])) / 2;
    const double present[] = {0, -std::expm1(-kCounts[h] * shares[1]),
                              -std::expm1(-kCounts[h] * shares[2])};
    for (const std::size_t j : {1, 2}) {
      const std::size_t other = 3 - j;
      const double apart = 1 - present[other] + present[other] * factor(other, kKinds);
      const double by = kPoints[h] * (1 - pooled) * apart;
      of_levels += by * (1 - present[j] + present[j] * factor(j, kKinds, by * present[j])) / 2;
      for (const std::size_t s : {2, 3}) {
        const double only[] = {0, 0, s == 2 ? 1.0 : 0, s == 3 ? 1.0 : 0};
        const double together = kPoints[h] * pooled * kAnySize[s] * factor(other, only);
        of_levels += together * factor(j, only, together) / 2;
      }
    }
  }
  for (double& each : expected) each /= of_levels;
  const double of_first = factor(0, kAnySize, 1 / factor(0, kAnySize));
  expect_near({out.log_evidence}, {std::log(of_first * of_levels)}, 1e-10, "a sum's evidence");
  expect_near(means, expected, 1e-10, "a sum's posterior mean");
}

// Each step sees the whole of the last, and a failure reaches the caller.
void check_team(std::size_t pieces, std::size_t threads) {
  Values old(pieces), next(pieces);
  Team team(pieces, threads);
  for (int step = 0; step < 200; ++step) {
    team.each([&](std::size_t piece) { next[piece] = old[(piece + 1) % pieces] + 1; });
    old.swap(next);
  }
  try {
    team.each([](std::size_t piece) {
      if (piece == 0) throw std::bad_alloc();
    });
    old[0] = -1;
  } catch (const std::bad_alloc&) {
  }
  expect_near(old, Values(pieces, 200), 0, "a team's steps");
}

}  // namespace

int main() {
  for (const sitr::Isa isa : {sitr::Isa::portable, sitr::Isa::avx2, sitr::Isa::avx512}) {
    if (!sitr::supported(isa)) continue;
    for (const std::size_t k : {1, 2, 4, 9}) {
      for (const std::size_t n : {0, 1, 70, 523}) check_rows(n, k, {1, isa});
      check_standardise(k * k, isa);
      check_propagation(k, 35, {1, isa});
    }
  }
  check_rows(132001, 1, {3});      // Every pass takes a second thread for so many.
  check_propagation(1, 800, {3});  // And so do so many atoms.
  for (const std::size_t pieces : {1, 2, 7}) check_team(pieces, 3);
  std::puts("the C++ entries for sums passed");
}
