// The rows of an item, a chunk at a time: weighted, masked, and brought to the working scale.
#pragma once

#include "products.h"

namespace ts {
namespace {

template <class Team>
struct Rows {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;

  Team& team;
  const Item<T>& item;
  const Shape shape;
  const int rhs_read;  // columns of the long side that are read
  const Matrix<Team> panel, rhs, weights;
  const Matrix<Team> side_exponents;
  // The matrix is scaled by 2^exponent, and the roots of the weights by 2^weight_exponent.
  T exponent{}, weight_exponent{};
  // The largest and the least nonzero peak of a weighted row, before that scaling.
  T heaviest{}, lightest{};
  T largest_weight{};  // after its scaling
  MaskOf<T> failed;

  TS_INLINE Rows(Team& members, const Item<T>& source, Shape sizes, bool reads_rhs,
                 Arena<Team>& arena)
      : team(members),
        item(source),
        shape(sizes),
        rhs_read(reads_rhs ? sizes.nrhs : 0),
        panel(arena.take(sizes.columns, sizes.chunk)),
        rhs(arena.take(sizes.nrhs, sizes.chunk)),
        weights(arena.take(1, sizes.chunk)),
        side_exponents(arena.take(1, sizes.nrhs)),
        failed(!everywhere<T>()) {}

  TS_INLINE bool streaming() const { return team.streams && shape.rows > shape.chunk; }

  // f(start, length) for each chunk, from the first or from the last.
  template <bool backwards = false, class F>
  TS_INLINE void chunks(F f) const {
    if constexpr (Team::has_one_item) {
      const Index count = team.streams ? (shape.rows + shape.chunk - 1) / shape.chunk : 1;
      for (Index c = 0; c < count; ++c) {
        if (c > 0 && team.is_stopped()) return;
        const Index start = (backwards ? count - 1 - c : c) * shape.chunk;
        f(start, int(smaller(shape.rows - start, Index(shape.chunk))));
      }
    } else {
      f(0, shape.chunk);
    }
  }

  // Calls f(A, count) on the chunk of the matrix, then on that of the long side.
  template <class F>
  TS_INLINE void both(F f) const {
    f(panel, shape.columns);
    if (rhs_read) f(rhs, rhs_read);
  }

  TS_INLINE void read_weights(Index start, int length) const {
    team.load(weights, item[kWeights].from_row(start), 1, length);
  }

  // Reads a chunk as it is, and the scaled weights.
  TS_INLINE void read(Index start, int length) const {
    team.load(panel, item[kMatrix].from_row(start), shape.columns, length);
    if (rhs_read) team.load(rhs, item[kLongSide].from_row(start), rhs_read, length);
    if (!item.has(kWeights)) return;
    read_weights(start, length);
    const T scale = power_of_two(weight_exponent);
    map(team, weights, weights, 1, length, [&](Pack w) { return w * scale * scale; });
  }

  // A row of weight zero becomes zero, whatever it held.
  TS_INLINE void weigh(int length) const {
    if (!item.has(kWeights)) return;
    team.strips(length, [&](int i) {
      const Pack root = square_root(weights.pack(0, i));
      both([&](Matrix<Team> A, int count) {
        TS_FOR (int j = 0; j < count; ++j) {
          A.pack(j, i) = root == Pack{} ? Pack{} : A.pack(j, i) * root;
        }
      });
    });
  }

  TS_INLINE void rescale(int length) const {
    const T scale = power_of_two(exponent);
    map(team, panel, panel, shape.columns, length, [&](Pack x) { return x * scale; });
    scale_rows(team, rhs, rhs_read, length, [&](int k) { return power_of_two(side_exponents[k]); });
  }

  TS_INLINE void load(Index start, int length) const {
    read(start, length);
    weigh(length);
    rescale(length);
  }

  TS_INLINE void measure_weights() {
    T peak{};
    chunks([&](Index start, int length) {
      read_weights(start, length);
      peak = larger(peak_of(team, weights, 1, length), peak);
    });
    // The roots end up at most 1, so weighting never overflows.
    weight_exponent = peak > T{} ? splat<T>(-1) - exponent_of(square_root(peak)) : T{};
    weight_exponent = clamp_exponent(weight_exponent);
    largest_weight = peak * power_of_two(weight_exponent) * power_of_two(weight_exponent);
  }

  // Of the rows in one pack of the chunk.
  TS_INLINE Peak<Pack> row_peaks(int i) const {
    Peak<Pack> rows;
    TS_INNER_FOR (int j = 0; j < shape.columns; ++j) rows.see(panel.pack(j, i));
    return rows;
  }

  TS_INLINE void measure_rows(int length) {
    Peak<Pack> all;
    Pack least = splat<Pack>(LimitsOf<T>::largest);
    team.strips(length, [&](int i) {
      const Peak<Pack> rows = row_peaks(i);
      all = {larger(rows.largest, all.largest), all.poison + rows.poison};
      least = rows.largest > Pack{} ? smaller(rows.largest, least) : least;
    });
    heaviest = larger(team.team_max(all.value()), heaviest);
    lightest = smaller(-team.team_max(-least), lightest);
  }

  // Chooses the scales and finds the lanes that are not finite. The last chunk stays, unscaled.
  TS_FUNCTION void measure(T ridge_root, bool one_side_scale) {
    if (item.has(kWeights)) measure_weights();
    lightest = splat<T>(LimitsOf<T>::largest);
    clear(team, side_exponents, 1, rhs_read);
    chunks([&](Index start, int length) {
      read(start, length);
      weigh(length);
      measure_rows(length);
      team.groups(rhs_read, [&](int k) {
        Peak<Pack> side;
        team.along(length, [&](int i) { side.see(rhs.pack(k, i)); });
        const T largest = team.group_max(side.value());
        if (team.leads()) side_exponents[k] = larger(largest, side_exponents[k]);
      });
    });
    const T peak = larger(heaviest, ridge_root * power_of_two(weight_exponent));
    exponent = working_exponent(peak);
    T side_peak{};
    TS_FOR (int k = 0; k < rhs_read; ++k) side_peak = larger(side_exponents[k], side_peak);
    failed = (!is_finite(peak)) | (!is_finite(side_peak));
    team.wait();
    team.spread(rhs_read, [&](int k) {
      side_exponents[k] = working_exponent(one_side_scale ? side_peak : side_exponents[k]);
    });
  }
};

}  // namespace
}  // namespace ts
