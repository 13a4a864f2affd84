// A run of rows of [T L], held by columns in the precision of the sums, and its inner products.
#pragma once

#include "../dense/products.h"

namespace ts {
namespace {

// Inner products are taken in square tiles of this size, so their results need that much padding.
constexpr int kProductTile = 4;

TS_INLINE int whole_tiles(int count) {
  return (count + kProductTile - 1) / kProductTile * kProductTile;
}

template <class Team, class Real>
struct Chunk {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;

  Team& team;
  const Item<Real>& item;
  const int size;
  // Row j of `panel` is column j of T. The rows of `rhs` follow those in memory.
  const Matrix<Team> panel, rhs, weights, result;
  Index start = 0;
  int length = 0, spacing = 1;

  TS_INLINE Chunk(Team& members, const Item<Real>& source, int operation, Shape shape,
                  Arena<Team>& arena)
      : team(members),
        item(source),
        size(shape.columns),
        panel(arena.take(size + unknowns_of(operation, shape) + kProductTile - 1, shape.chunk)),
        rhs(panel.data ? panel.from(size) : panel),
        weights(arena.take(1, shape.chunk)),
        result(arena.take(operation == kGradient ? size : 0, shape.chunk)) {}

  // The number of vectors that are solved for. A gradient has x and z for each side.
  static TS_INLINE int unknowns_of(int operation, Shape shape) {
    return operation == kPinv ? 0 : operation == kGradient ? 2 * shape.nrhs : shape.nrhs;
  }

  TS_INLINE Chunk even_rows() const {
    Chunk half = *this;
    half.length /= 2, half.spacing = 2;
    return half;
  }

  // Reads T and `given` columns of L. The other rows of `rhs`, up to `count`, become zero.
  TS_FUNCTION void read(int given, int count) const {
    const View<Real> matrix = rows_in(kMatrix);
    team.shared_ranges(size, 64, Index(length) * 16, [&](int first, int columns) {
      team.load(panel.from(first), matrix.from_column(first), columns, length);
    });
    if (given) team.load(rhs, rows_in(kLongSide), given, length);
    if (count > given) clear(team, rhs.from(given), count - given, length);
    if (item.has(kWeights)) team.load(weights, rows_in(kWeights), 1, length);
  }

  // Multiplies `count` rows by the weights or their roots. Weight zero gives zero, whatever was
  // there.
  template <bool by_roots>
  TS_INLINE void weigh(Matrix<Team> A, int count) const {
    if (!item.has(kWeights)) return;
    team.strips(length, [&](int i) {
      const Pack factor = by_roots ? square_root(weights.pack(0, i)) : weights.pack(0, i);
      TS_FOR (int j = 0; j < count; ++j)
        A.pack(j, i) = factor == Pack{} ? Pack{} : A.pack(j, i) * factor;
    });
  }

  TS_INLINE void read_weighted(int given, int count) const {
    read(given, count);
    weigh<true>(panel, size + given);
  }

  // This thread's part of the sum of |t|^4 over the rows t. With `weighs` they are not yet
  // weighted.
  TS_INLINE Pack fourth_powers(bool weighs = false) const {
    Pack part{};
    team.strips(length, [&](int i) {
      Pack squares{};
      TS_INNER_FOR (int j = 0; j < size; ++j) squares += panel.pack(j, i) * panel.pack(j, i);
      if (weighs) squares = weights.pack(0, i) == Pack{} ? Pack{} : squares * weights.pack(0, i);
      part += squares * squares;
    });
    return part;
  }

  // rhs -= (T U)', for `count` columns of U.
  TS_INLINE void subtract_images(Matrix<Team> U, int count) const {
    multiply<kSubtract>(team, rhs, U.transposed(), panel, count, size, length);
  }

  TS_FUNCTION void write(Slot slot, Matrix<Team> A, int count) const {
    if (item.has(slot)) team.store(item[slot].from_row(start), A, count, length, Unchanged{});
  }

  // Adds T' [T rhs] to `sums`, on and above the diagonal.
  TS_FUNCTION void add_gram(Matrix<Team> sums, int count) const {
    add_products<true>(sums, panel, size + count);
  }

  // Adds T' rhs to `sums`.
  TS_FUNCTION void add_side_products(Matrix<Team> sums, int count) const {
    add_products<false>(sums, rhs, count);
  }

  // Adds the squared norms of the right-hand sides to a row.
  TS_INLINE void add_side_squares(Matrix<Team> squares, int count) const {
    constexpr int N = kProductTile;
    team.groups(count / N, [&](int tile) { add_squares<N>(squares, tile * N); });
    team.groups(count % N, [&](int k) { add_squares<1>(squares, count - 1 - k); });
  }

 private:
  TS_INLINE View<Real> rows_in(Slot slot) const {
    return {&item[slot](start, 0), item[slot].row * spacing, item[slot].column};
  }

  template <int N>
  TS_INLINE void add_squares(Matrix<Team> squares, int first) const {
    const Matrix<Team> B = rhs.from(first);
    Pack parts[N] = {};
    team.along(length, [&](int e) {
      TS_UNROLL
      for (int k = 0; k < N; ++k) parts[k] += B.pack(k, e) * B.pack(k, e);
    });
    team.template add_group_sums<N>(parts, squares.from(0, first));
  }

  // One tile of A B'. On the diagonal both are the same rows, and its lower part is left out.
  template <int N, bool on_diagonal>
  TS_INLINE void add_tile(Matrix<Team> sums, Matrix<Team> A, Matrix<Team> B) const {
    constexpr int H = kProductTile;
    Pack parts[H * N] = {};
    team.along(length, [&](int e) {
      TS_UNROLL
      for (int t = 0; t < H * N; ++t) {
        if (!on_diagonal || t % N >= t / N) parts[t] += A.pack(t / N, e) * B.pack(t % N, e);
      }
    });
    team.template add_group_sums<N>(parts, sums);
  }

  template <bool upper>
  TS_INLINE void add_any_tile(Matrix<Team> sums, Matrix<Team> B, int count, int i, int j) const {
    const Matrix<Team> A = panel.from(i);
    if (upper && i == j) return add_tile<kProductTile, true>(sums.from(i, j), A, A);
    if (j + 1 == count) return add_tile<1, false>(sums.from(i, j), A, B.from(j));
    // Sixteen sums need more than sixteen registers.
    constexpr int N = Team::tile > kProductTile ? kProductTile : kProductTile / 2;
    TS_FOR (int b = j; b < j + kProductTile; b += N)
      add_tile<N, false>(sums.from(i, b), A, B.from(b));
  }

  // A task is a block of tiles whose rows stay in the L2 cache, and two of whose columns in L1.
  // The rows of B that pad its last tile are cleared, and those of the panel go to padding.
  template <bool upper>
  TS_INLINE void add_products(Matrix<Team> sums, Matrix<Team> B, int count) const {
    constexpr int block = Team::width > 1 ? 64 : kProductTile, pair = 2 * kProductTile;
    if (upper || count % kProductTile > 1)
      clear(team, B.from(count), whole_tiles(count) - count, length);
    const int across = (count + block - 1) / block, down = (size + block - 1) / block;
    team.shared_groups(across * down, Index(block) * block * length, [&](int task) {
      const int top = task / across * block, bottom = smaller(top + block, size);
      const int left = task % across * block, right = smaller(left + block, count);
      TS_FOR (int first = left; first < right; first += pair) {
        const int last = smaller(first + pair, right);
        TS_FOR (int i = top; i < (upper ? smaller(bottom, last) : bottom); i += kProductTile) {
          TS_FOR (int j = upper ? larger(first, i) : first; j < last; j += kProductTile) {
            add_any_tile<upper>(sums, B, count, i, j);
          }
        }
      }
    });
  }
};

// The Passes of normal_equations.h, for one team that walks all rows itself.
template <class Team, class Real>
struct OneSlab {
  Chunk<Team, Real> chunk;
  const Shape shape;

  TS_INLINE OneSlab(Team& team, const Item<Real>& item, int operation, Shape sizes,
                    Arena<Team>& arena)
      : chunk(team, item, operation, sizes, arena), shape(sizes) {}

  template <class F>
  TS_INLINE void each(F f) {
    TS_FOR (chunk.start = 0; chunk.start < shape.rows; chunk.start += shape.chunk) {
      chunk.length = int(smaller(shape.rows - chunk.start, Index(shape.chunk)));
      f(chunk);
    }
  }

  template <class F>
  TS_INLINE void sum(Matrix<Team> total, int rows, int length, F f) {
    clear(chunk.team, total, rows, length);
    each([&](const Chunk<Team, Real>& part) { f(part, total); });
  }
};

}  // namespace
}  // namespace ts
