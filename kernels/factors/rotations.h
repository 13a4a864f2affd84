// One-sided Jacobi: rotates pairs of columns of W until they are orthogonal.
//
// A round takes the pairs whose places have one sum, modulo the size. They are independent, so
// their angles are found side by side.
#pragma once

#include "numbers.h"

namespace ts {
namespace {

template <class Team, bool complex>
class Rotations {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  using Real = RealOf<T>;
  using Mask = MaskOf<T>;
  using Columns = Vectors<Team, complex>;
  using Entry = typename Columns::Entry;
  using Entries = typename Columns::Entries;

  static constexpr int kMostSweeps = 60;
  // A SIMD unit adds up the products of this many pairs together.
  static constexpr int kTile = Team::width > 1 ? Team::tile / (1 + complex) : 1;
  // Loop set-up would outweigh the arithmetic on so few packs, unless their number is known.
  static constexpr int kMostFixedPacks = complex ? 0 : 2;
  // The rows of `pairs_`, which has an entry for each pair of a round.
  enum Row { kFirst, kSecond, kCoupling, kSine, kHalfTangent, kIsAboveNoise, kIsLarge, kRows };

 public:
  static constexpr Real kEps = LimitsOf<T>::eps, kRootEps = sizeof(Real) == 4 ? 0x1p-12 : 0x1p-27;
  // Columns are made orthogonal relative to their own norms, down to this one.
  static constexpr Real kLeastNorm = (1 << kWorkingExponent) * kEps * kRootEps;

  // With `spans_range`, there is no least norm, and the squared norms may be any normal numbers.
  // That costs a scaling for each angle.
  TS_INLINE Rotations(Arena<Team>& arena, Columns W, int size, bool spans_range)
      : W_(W),
        size_(size),
        spans_range_(spans_range),
        pairs_(arena, kRows, (size / 2 + kTile - 1) / kTile * kTile) {}

  // Rotates the lanes of `live`, and returns those that did not converge. Finds the norms too.
  TS_FUNCTION Mask run(Team& team, Matrix<Team> norms, Mask live) const {
    for (int done = 0; done < kMostSweeps && any<T>(live); ++done) live = sweep(team, live);
    team.groups(size_, [&](int k) {
      Pack part{};
      team.along(size_, [&](int i) { part += W_.pack(k, i).squared(); });
      const T squares = group_sum(team, part);
      if (team.leads()) norms[k] = square_root(squares);
    });
    return live;
  }

 private:
  struct Round {
    int sum, size;

    TS_INLINE int low_count() const { return (sum + 1) / 2; }
    TS_INLINE int count() const { return low_count() + larger((size - sum - 1) / 2, 0); }
    TS_INLINE int p(int pair) const {
      return pair < low_count() ? pair : sum + 1 + pair - low_count();
    }
    TS_INLINE int q(int pair) const { return (pair < low_count() ? sum : sum + size) - p(pair); }
  };

  // A sweep is the last if all couplings were rounding errors. It is also the last if they and all
  // angles were below the root of eps, as what it leaves is products of those.
  template <int packs = Team::width == 1 ? 0 : kMostFixedPacks>
  TS_FUNCTION Mask sweep(Team& team, Mask live) const {
    if constexpr (packs > 0) {
      if ((size_ + Team::width - 1) / Team::width != packs) return sweep<packs - 1>(team, live);
    }
    const int length = packs ? packs * Team::width : size_;
    const int most = size_ / 2;
    const T least = live ? splat<T>(kEps * kEps) : not_a_number<T>();
    pairs_.clear(team, kRows, most);
    TS_FOR (int step = 1; step <= size_; ++step) {
      const Round round{step % size_, size_};
      team.groups((round.count() + kTile - 1) / kTile,
                  [&](int tile) { measure(team, round, tile * kTile, length); });
      team.strips(round.count(), [&](int pair) { find_angles(pair, least); });
      team.groups(round.count(), [&](int pair) { rotate(team, round, pair, length); });
    }
    const Matrix<Team> noisy = pairs_.re.from(kIsAboveNoise), large = pairs_.re.from(kIsLarge);
    const Mask goes_on =
        (inner(team, noisy, noisy, 1, most) > T{}) & (inner(team, large, large, 1, most) > T{});
    return live & goes_on;
  }

  // Finds the 2 x 2 blocks of W'W for kTile pairs.
  TS_INLINE void measure(Team& team, Round round, int first, int length) const {
    int p[kTile], q[kTile];
    Number<Pack, false> of_p[kTile], of_q[kTile];
    Entries across[kTile];
    TS_UNROLL
    for (int c = 0; c < kTile; ++c) {
      const int pair = kTile > 1 ? smaller(first + c, round.count() - 1) : first;
      p[c] = round.p(pair), q[c] = round.q(pair);
    }
    team.along(length, [&](int i) {
      TS_UNROLL
      for (int c = 0; c < kTile; ++c) {
        const Entries x = W_.pack(p[c], i), y = W_.pack(q[c], i);
        of_p[c].re += x.squared(), of_q[c].re += y.squared();
        across[c] = plus_product(across[c], x.conjugate(), y);
      }
    });
    Number<T, false> a[kTile], b[kTile];
    Entry coupling[kTile];
    add_up(team, of_p, a), add_up(team, of_q, b), add_up(team, across, coupling);
    if (!team.leads()) return;
    TS_UNROLL
    for (int c = 0; c < kTile; ++c) {
      pairs_.re(kFirst, first + c) = a[c].re, pairs_.re(kSecond, first + c) = b[c].re;
      pairs_.set(kCoupling, first + c, coupling[c]);
    }
  }

  // What the angle of a block [a g; g' b] depends on.
  struct Block {
    // (a - b) / 2 and |g|, on any common scale, and the phase of g.
    Pack gap, size;
    Entries phase;
    // |g|^2 and a b, on any common scale. Their ratio is the squared cosine of the two columns.
    Pack coupling, product;
  };

  TS_INLINE Block block_of(int pair) const {
    const Pack a = pairs_.re.pack(kFirst, pair), b = pairs_.re.pack(kSecond, pair);
    const Entries g = pairs_.pack(kCoupling, pair);
    const Pack gap = (a - b) * Real(0.5);
    if (!spans_range_) {
      const Pack floor = splat<Pack>(kLeastNorm * kLeastNorm);
      return {gap, g.size(), g.phase(), g.squared(), larger(a, floor) * larger(b, floor)};
    }
    const Pack floor = least_normal<Pack>(), first = larger(a, floor), second = larger(b, floor);
    const Pack of_a = unit_scale(first), of_b = unit_scale(second), common = smaller(of_a, of_b);
    const Pack of_g = complex ? unit_scale(larger(g.sum_of_parts(), floor)) : splat<Pack>(1);
    const Pack size = g.times(of_g).size() / of_g;
    return {gap * common, size * common, g.times(of_g).phase(), (size * of_a) * (size * of_b),
            (first * of_a) * (second * of_b)};
  }

  // The rotations that make the blocks diagonal. Those far from done also put the larger entry
  // first, which takes fewer sweeps (de Rijk, 1989).
  TS_INLINE void find_angles(int pair, T least) const {
    const auto [gap, size, phase, coupling, product] = block_of(pair);
    const Pack squared = spans_range_ ? size * size : coupling;
    const auto turns = coupling > product * least,
               is_large = coupling > product * (kRootEps * kRootEps);
    const auto swaps = is_large & (gap < Pack{});
    const Pack side = magnitude(gap) + square_root(gap * gap + squared);
    const Pack hypotenuse = square_root(side * side + squared);
    const Pack sum = hypotenuse + (swaps ? size : side);
    const Pack opposite = swaps ? side : gap < Pack{} ? -size : size;
    const Pack ratio = turns ? opposite / (hypotenuse * sum) : Pack{}, sine = ratio * sum;
    pairs_.set_pack(kSine, pair, phase.conjugate().times(turns ? sine : Pack{}));
    pairs_.set_pack(kHalfTangent, pair,
                    phase.conjugate().times(turns ? ratio * hypotenuse : Pack{}));
    Pack &noisy = pairs_.re.pack(kIsAboveNoise, pair), &large = pairs_.re.pack(kIsLarge, pair);
    noisy = coupling > product * (16 * kEps * kEps) ? splat<Pack>(1) : noisy;
    large = is_large | (magnitude(sine) > splat<Pack>(kRootEps)) ? splat<Pack>(1) : large;
  }

  // In Rutishauser's form, a cosine that rounds to 1 does not make the columns grow.
  TS_INLINE void rotate(Team& team, Round round, int pair, int length) const {
    const Entry sine = pairs_.at(kSine, pair), tangent = pairs_.at(kHalfTangent, pair);
    const int p = round.p(pair), q = round.q(pair);
    team.along(length, [&](int i) {
      const Entries x = W_.pack(p, i), y = W_.pack(q, i);
      W_.set_pack(p, i, plus_product(x, sine, plus_product(y, -tangent.conjugate(), x)));
      W_.set_pack(q, i, plus_product(y, -sine.conjugate(), plus_product(x, tangent, y)));
    });
  }

  const Columns W_;
  const int size_;
  const bool spans_range_;
  const Columns pairs_;
};

}  // namespace
}  // namespace ts
