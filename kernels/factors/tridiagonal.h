// The eigenvalues of a real symmetric tridiagonal matrix, by the implicit QL method with
// Wilkinson's shift (Bowdler, Martin, Reinsch and Wilkinson, 1968). Its rotations turn the columns
// of Z.
#pragma once

#include "numbers.h"

namespace ts {
namespace {

template <class Team, bool complex>
class Tridiagonal {
  using T = ValueOf<Team>;
  using Real = RealOf<T>;
  using Mask = MaskOf<T>;
  using Columns = Vectors<Team, complex>;
  using Entries = typename Columns::Entries;

  // After the first number of steps for one value, a coupling need only be small beside the norm.
  static constexpr int kRelativeSteps = 8, kMostSteps = 40;
  // Up to this ratio between the first row and the last, either may be at the top.
  static constexpr Real kGradedEnds = 16;

 public:
  // Entry k of `beside` couples k and k + 1, and the last is zero.
  const Matrix<Team> diagonal, beside;

  TS_INLINE Tridiagonal(Arena<Team>& arena, Matrix<Team> values, int size)
      : diagonal(values),
        beside(arena.take(1, size)),
        cosines_(arena.take(1, size)),
        sines_(arena.take(1, size)),
        size_(size) {}

  // Leaves the values on the diagonal, and returns the lanes that did not converge.
  TS_FUNCTION Mask run(Team& team, Columns Z) const {
    Mask failed = !everywhere<T>();
    put_small_end_first(team, Z);
    TS_FOR (int top = 0; top + 1 < size_; ++top) {
      for (int steps = 0;; ++steps) {
        const T bottom = end_of_block(top, steps < kRelativeSteps ? LimitsOf<T>::eps : 1);
        const Mask live = bottom > splat<T>(top);
        if (steps == kMostSteps) failed = failed | live;
        if (steps == kMostSteps || !any<T>(live)) break;
        int last = size_ - 1;
        if constexpr (Team::has_one_item) last = int(bottom);
        step(team, Z, top, last, bottom);
        if (top + 2 == size_) break;  // The shift was an eigenvalue of this last pair.
      }
    }
    return failed;
  }

 private:
  // QL keeps the small values of a graded matrix only if they are at the top, where it deflates.
  // LAPACK's steqr chooses between QL and QR for the same reason.
  TS_INLINE void put_small_end_first(Team& team, Columns Z) const {
    const int last = size_ - 1;
    if (last < 2) return;
    const T top = magnitude(diagonal[0]) + magnitude(beside[0]);
    const T bottom = magnitude(diagonal[last]) + magnitude(beside[last - 1]);
    const Mask reverses = top > bottom * kGradedEnds;
    if (!any<T>(reverses)) return;
    team.wait();
    const auto exchange = [&](T& a, T& b) {
      const T first = a;
      a = reverses ? b : a, b = reverses ? first : b;
    };
    team.spread(size_ / 2, [&](int k) {
      exchange(diagonal[k], diagonal[last - k]), exchange(beside[k], beside[last - 1 - k]);
    });
    const auto swaps = (reverses ? splat<T>(1) : T{}) > PackOf<Team>{};
    team.entries(size_ / 2, size_, [&](int k, int i) {
      const auto x = Z.pack(k, i), y = Z.pack(last - k, i);
      Z.set_pack(k, i, choose(swaps, y, x)), Z.set_pack(last - k, i, choose(swaps, x, y));
    });
  }

  // The first place from `top` on whose coupling to the next is negligible.
  TS_INLINE T end_of_block(int top, Real share_of_norm) const {
    const T least = splat<T>(share_of_norm * (1 << kWorkingExponent));
    T end = splat<T>(size_ - 1);
    TS_FOR (int k = size_ - 2; k >= top; --k) {
      const T level =
          (magnitude(diagonal[k]) + magnitude(diagonal[k + 1]) + least) * (LimitsOf<T>::eps / 2);
      end = magnitude(beside[k]) > level ? end : splat<T>(k);
    }
    return end;
  }

  // One step on the block [top, bottom] of each lane. No block goes beyond `last`.
  TS_INLINE void step(Team& team, Columns Z, int top, int last, T bottom) const {
    if constexpr (Team::has_many_groups) {
      team.wait();
      team.spread(1, [&](int) {
        chase(top, last, bottom, [&](int k, T c, T s) { cosines_[k] = c, sines_[k] = s; });
      });
      team.strips(size_, [&](int i) {
        auto carried = Z.pack(last, i);
        TS_INNER_FOR (int k = last - 1; k >= top; --k)
          carried = turn(Z, k, i, carried, cosines_[k], sines_[k]);
        Z.set_pack(top, i, carried);
      });
    } else {  // A single thread turns Z while it waits for the next root and quotient.
      chase(top, last, bottom, [&](int k, T c, T s) {
        team.along(size_, [&](int i) { Z.set_pack(k, i, turn(Z, k, i, Z.pack(k + 1, i), c, s)); });
      });
    }
  }

  // Chases a bulge upwards, and calls rotate(k, cosine, sine) for columns k and k + 1. Outside its
  // own block a lane rotates by nothing.
  template <class Rotate>
  TS_INLINE void chase(int top, int last, T bottom, Rotate rotate) const {
    const T one = splat<T>(1), gap = (diagonal[top + 1] - diagonal[top]) * Real(0.5),
            squared = beside[top] * beside[top];
    const T root = square_root(gap * gap + squared);
    const T shift = diagonal[top] - squared / (gap < T{} ? gap - root : gap + root);
    T sine = one, cosine = one, moved{}, pivot{};
    TS_FOR (int k = last - 1; k >= top; --k) {
      const Mask inside = splat<T>(k) < bottom, starts = splat<T>(k + 1) == bottom;
      pivot = starts ? diagonal[k + 1] - shift : pivot;
      const T bulge = sine * beside[k], coupling = cosine * beside[k];
      const T length = square_root(bulge * bulge + pivot * pivot), scale = one / length;
      const Mask turns = inside & (length > splat<T>(LimitsOf<T>::floor));
      const T s = turns ? bulge * scale : T{}, c = turns ? pivot * scale : one;
      const T lower = diagonal[k + 1] - moved, mixed = (diagonal[k] - lower) * s + 2 * c * coupling;
      beside[k + 1] = starts ? T{} : inside ? length : beside[k + 1];
      diagonal[k + 1] = lower + (moved = s * mixed);
      pivot = c * mixed - coupling, sine = inside ? s : one;
      rotate(k, cosine = c, s);
    }
    diagonal[top] -= moved;
    beside[top] = bottom > splat<T>(top) ? pivot : beside[top];
  }

  // Rotates pack i of column k with `right`, which is that of column k + 1. Stores the second, and
  // returns the first.
  static TS_INLINE Entries turn(Columns Z, int k, int i, Entries right, T cosine, T sine) {
    const Entries left = Z.pack(k, i);
    Z.set_pack(k + 1, i, left.times(sine) + right.times(cosine));
    return left.times(cosine) - right.times(sine);
  }

  const Matrix<Team> cosines_, sines_;
  const int size_;
};

}  // namespace
}  // namespace ts
