// Real or complex entries, and matrices of them, so that each decomposition is written once.
#pragma once

#include "../dense/products.h"

namespace ts {
namespace {

// A matrix is scaled so that its largest entry is near 2 to this power. Fourth powers of its norm,
// and of eps^1.5 times that, are then in range.
constexpr int kWorkingExponent = 20;

// The rounding error of a result of `count` numbers whose largest is near 1.
template <class Real>
TS_INLINE Real rounding_of(int count, Real eps) {
  return eps * (count + 8);
}

// 1 / x, or 0 if x is within its error.
template <class T>
TS_INLINE T reciprocal_above(T x, T error) {
  return magnitude(x) <= error ? T{} : splat<T>(1) / x;
}

// Unless it is `complex`, no instruction is spent on `im`.
template <class T, bool complex>
struct Number {
  T re{}, im{};

  TS_INLINE Number operator+(Number b) const { return {re + b.re, complex ? im + b.im : T{}}; }
  TS_INLINE Number operator-(Number b) const { return {re - b.re, complex ? im - b.im : T{}}; }
  TS_INLINE Number operator-() const { return {-re, complex ? -im : T{}}; }
  TS_INLINE Number conjugate() const { return {re, complex ? -im : T{}}; }
  template <class Factor>
  TS_INLINE Number times(Factor x) const {
    return {re * x, complex ? im * x : T{}};
  }

  // The square of the modulus, and the modulus.
  TS_INLINE T squared() const { return complex ? re * re + im * im : re * re; }
  TS_INLINE T size() const { return complex ? square_root(squared()) : magnitude(re); }

  // At least the modulus, and at most 1.5 times it. No square can leave the range.
  TS_INLINE T sum_of_parts() const {
    return complex ? magnitude(re) + magnitude(im) : magnitude(re);
  }

  // The number over its modulus, or 1 if that is too small to tell.
  TS_INLINE Number phase() const {
    const T one = splat<T>(1), modulus = size();
    if (!complex) return {re < T{} ? -one : one};
    const MaskOf<T> counts = modulus > splat<T>(LimitsOf<T>::floor);
    return {counts ? re / modulus : one, counts ? im / modulus : T{}};
  }
};

template <class T, bool complex>
TS_INLINE Number<T, complex> choose(MaskOf<T> mask, Number<T, complex> a, Number<T, complex> b) {
  return {mask ? a.re : b.re, complex ? (mask ? a.im : b.im) : T{}};
}

// a + b c, where b may be one entry and c a pack.
template <class T, class Factor, bool complex>
TS_INLINE Number<T, complex> plus_product(Number<T, complex> a, Number<Factor, complex> b,
                                          Number<T, complex> c) {
  if constexpr (complex)
    return {a.re + b.re * c.re - b.im * c.im, a.im + b.re * c.im + b.im * c.re};
  return {a.re + b.re * c.re};
}

template <class T, class Factor, bool complex>
TS_INLINE Number<T, complex> operator*(Number<Factor, complex> b, Number<T, complex> c) {
  if constexpr (complex) return {b.re * c.re - b.im * c.im, b.re * c.im + b.im * c.re};
  return {b.re * c.re};
}

// Vectors of the workspace, one in each row. A matrix is kept as its columns.
template <class Team, bool complex>
struct Vectors {
  using Entry = Number<ValueOf<Team>, complex>;
  using Entries = Number<PackOf<Team>, complex>;
  Matrix<Team> re, im;

  TS_INLINE Vectors(Arena<Team>& arena, int count, int length)
      : re(arena.take(count, length)), im(complex ? arena.take(count, length) : re) {}

  TS_INLINE Entry at(int k, int i) const {
    return {re(k, i), complex ? im(k, i) : ValueOf<Team>{}};
  }
  TS_INLINE Entries pack(int k, int i) const {
    return {re.pack(k, i), complex ? im.pack(k, i) : PackOf<Team>{}};
  }
  TS_INLINE void set(int k, int i, Entry x) const {
    re(k, i) = x.re;
    if (complex) im(k, i) = x.im;
  }
  TS_INLINE void set_pack(int k, int i, Entries x) const {
    re.pack(k, i) = x.re;
    if (complex) im.pack(k, i) = x.im;
  }

  TS_INLINE void clear(Team& team, int count, int length) const {
    team.interleaved(count, length, [&](int k, int i, int) { set_pack(k, i, {}); });
  }

  // Multiplies vector k by factor(k).
  template <class F>
  TS_FUNCTION void scale(Team& team, int count, int length, F factor) const {
    team.groups(count, [&](int k) {
      const Entry x = factor(k);
      team.along(length, [&](int i) { set_pack(k, i, x * pack(k, i)); });
    });
  }
};

// The start of the pack that holds entry k.
template <class Team>
TS_INLINE int pack_start(int k) {
  return k / Team::width * Team::width;
}

// As `team.along`, but it passes over the packs that lie wholly before entry k.
template <class Team, class F>
TS_INLINE void along_from(Team& team, int k, int length, F f) {
  team.along(length - pack_start<Team>(k), [&](int i) { f(pack_start<Team>(k) + i); });
}

// The sums of N parts over a group.
template <class Team, int N, bool complex>
TS_INLINE void add_up(Team& team, const Number<PackOf<Team>, complex> (&parts)[N],
                      Number<ValueOf<Team>, complex> (&sums)[N]) {
  TS_UNROLL
  for (int plane = 0; plane <= complex; ++plane) {
    PackOf<Team> own[N];
    ValueOf<Team> totals[N];
    TS_UNROLL
    for (int c = 0; c < N; ++c) own[c] = plane ? parts[c].im : parts[c].re;
    team.group_sums(own, totals);
    TS_UNROLL
    for (int c = 0; c < N; ++c) (plane ? sums[c].im : sums[c].re) = totals[c];
  }
}

// The same for the parts that add(i, parts) builds from the packs in [begin, end). Errors of like
// terms would pile up along a long vector, so it goes in stretches whose sums are compensated.
template <class Team, int N, bool complex, class Add>
TS_INLINE void long_sums(Team& team, int begin, int end, Number<ValueOf<Team>, complex> (&sums)[N],
                         Add add) {
  using Parts = Number<PackOf<Team>, complex>;
  constexpr int stretch =
      Team::has_one_item ? (Team::width > 1 ? 16 * Team::width : 512) : kUnbounded;
  Parts totals[N];
  team.along(smaller(end - begin, stretch), [&](int i) { add(begin + i, totals); });
  if (Team::has_one_item && end - begin > stretch) {
    Parts carried[N];
    for (int start = begin + stretch; start < end; start += stretch) {
      team.along(smaller(end - start, stretch), [&](int i) { add(start + i, carried); });
      TS_UNROLL
      for (int c = 0; c < N; ++c) {
        const Parts sum = totals[c] + carried[c];
        carried[c] = carried[c] - (sum - totals[c]), totals[c] = sum;
      }
    }
  }
  add_up(team, totals, sums);
}

// Puts the values in descending order, with their square matrix of vectors. It is an odd-even sort
// whose exchanges are rotations by a right angle, so it keeps the determinant.
template <class Team, bool complex>
TS_FUNCTION void sort_descending(Team& team, Matrix<Team> values, Vectors<Team, complex> X,
                                 int size) {
  using T = ValueOf<Team>;
  for (;;) {
    MaskOf<T> unsorted = !everywhere<T>();
    TS_FOR (int k = 1; k < size; ++k) unsorted = unsorted | (values[k - 1] < values[k]);
    if (!any<T>(unsorted)) return;
    TS_FOR (int parity = 0; parity < 2; ++parity) {
      team.groups((size - parity) / 2, [&](int pair) {
        const int p = 2 * pair + parity, q = p + 1;
        if (!any<T>(values[p] < values[q])) return;
        const auto swaps = values[p] - PackOf<Team>{} < values[q] - PackOf<Team>{};
        team.along(size, [&](int i) {
          const auto x = X.pack(p, i), y = X.pack(q, i);
          X.set_pack(p, i, choose(swaps, y, x)), X.set_pack(q, i, choose(swaps, -x, y));
        });
      });
      team.spread((size - parity) / 2, [&](int pair) {
        const int p = 2 * pair + parity;
        const T a = values[p], b = values[p + 1];
        values[p] = a < b ? b : a, values[p + 1] = a < b ? a : b;
      });
    }
  }
}

}  // namespace
}  // namespace ts
