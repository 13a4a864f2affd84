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
  static constexpr Real kEps = LimitsOf<T>::eps, kRootEps = sizeof(Real) == 4 ? 0x1p-12 : 0x1p-27;
  // The rows of `pairs_`, which has an entry for each pair of a round.
  enum Row { kFirst, kSecond, kCoupling, kSine, kHalfTangent, kIsAboveNoise, kIsLarge, kRows };

 public:
  // Columns are made orthogonal relative to their own norms, down to this one.
  static constexpr Real kLeastNorm = (1 << kWorkingExponent) * kEps * kRootEps;

  TS_INLINE Rotations(Arena<Team>& arena, Columns W, int size)
      : W_(W), size_(size), pairs_(arena, kRows, (size / 2 + kTile - 1) / kTile * kTile) {}

  // Finds the columns' norms too, and returns the lanes that did not converge.
  TS_FUNCTION Mask run(Team& team, Matrix<Team> norms) const {
    Mask live = everywhere<T>();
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

  // The rotations that make [a g; g' b] diagonal. Those far from done also put the larger entry
  // first, which takes fewer sweeps (de Rijk, 1989).
  TS_INLINE void find_angles(int pair, T least) const {
    const Pack a = pairs_.re.pack(kFirst, pair), b = pairs_.re.pack(kSecond, pair);
    const Entries g = pairs_.pack(kCoupling, pair);
    const Pack floor = splat<Pack>(kLeastNorm * kLeastNorm),
               scale = larger(a, floor) * larger(b, floor);
    const Pack squared = g.squared(), gap = (a - b) * Real(0.5);
    const auto turns = squared > scale * least, is_large = squared > scale * (kRootEps * kRootEps);
    const auto swaps = is_large & (gap < Pack{});
    const Pack side = magnitude(gap) + square_root(gap * gap + squared);
    const Pack hypotenuse = square_root(side * side + squared), size = g.size();
    const Pack sum = hypotenuse + (swaps ? size : side);
    const Pack opposite = swaps ? side : gap < Pack{} ? -size : size;
    const Pack ratio = turns ? opposite / (hypotenuse * sum) : Pack{}, sine = ratio * sum;
    const Entries phase = g.phase().conjugate();
    pairs_.set_pack(kSine, pair, phase.times(turns ? sine : Pack{}));
    pairs_.set_pack(kHalfTangent, pair, phase.times(turns ? ratio * hypotenuse : Pack{}));
    Pack &noisy = pairs_.re.pack(kIsAboveNoise, pair), &large = pairs_.re.pack(kIsLarge, pair);
    noisy = squared > scale * (16 * kEps * kEps) ? splat<Pack>(1) : noisy;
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
  const Columns pairs_;
};

}  // namespace
}  // namespace ts
