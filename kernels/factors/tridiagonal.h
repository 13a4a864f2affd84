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

  // After the first number of steps for one value, a coupling need only be small beside the norm.
  static constexpr int kRelativeSteps = 8, kMostSteps = 40;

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
    TS_FOR (int top = 0; top + 1 < size_; ++top) {
      for (int steps = 0;; ++steps) {
        const T bottom = end_of_block(top, steps < kRelativeSteps ? LimitsOf<T>::eps : 1);
        const Mask live = bottom > splat<T>(top);
        if (steps == kMostSteps) failed = failed | live;
        if (steps == kMostSteps || !any<T>(live)) break;
        int last = size_ - 1;
        if constexpr (Team::has_one_item) last = int(bottom);
        team.wait();
        team.spread(1, [&](int) { chase(top, last, bottom); });
        team.strips(size_, [&](int i) { turn(Z, i, top, last); });
      }
    }
    return failed;
  }

 private:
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

  // One step on the block [top, bottom] of each lane, which chases a bulge upwards. No block goes
  // beyond `last`, and outside its own a lane rotates by nothing.
  TS_INLINE void chase(int top, int last, T bottom) const {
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
      sines_[k] = s, cosines_[k] = cosine = c;
    }
    diagonal[top] -= moved;
    beside[top] = bottom > splat<T>(top) ? pivot : beside[top];
  }

  // Applies that step's rotations to one pack of every column.
  TS_INLINE void turn(Columns Z, int i, int top, int last) const {
    auto carried = Z.pack(last, i);
    TS_INNER_FOR (int k = last - 1; k >= top; --k) {
      const auto next = Z.pack(k, i);
      Z.set_pack(k + 1, i, next.times(sines_[k]) + carried.times(cosines_[k]));
      carried = next.times(cosines_[k]) - carried.times(sines_[k]);
    }
    Z.set_pack(top, i, carried);
  }

  const Matrix<Team> cosines_, sines_;
  const int size_;
};

}  // namespace
}  // namespace ts
