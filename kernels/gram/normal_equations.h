// The operations of dense/job.h by the normal equations, where a bound shows that to be safe.
//
// Each solves G U = T'W [L 0] + [0 s] for U = [x z], with G = T'WT + ridge. A tall system has only
// L, and a wide one only s. Single precision can be summed in double: its products are then exact,
// and one solve is enough. Otherwise U is corrected from its true residual until only rounding is
// left, which is as accurate as QR (Bjorck, 1987).
//
// `Passes` walks the rows. Its sum(total, rows, length, f) sets `total` to what f(chunk, sums) adds
// over all chunks, in an order that depends on the shape alone. Its each(f) calls f(chunk).
#pragma once

#include "cholesky.h"
#include "row_gradients.h"

namespace ts {
namespace {

template <class Team, class Real, class Passes>
class NormalEquations {
  using T = ValueOf<Team>;
  using Pack = PackOf<Team>;
  using Mask = MaskOf<T>;
  using Rows = Chunk<Team, Real>;
  static constexpr bool kWidened = sizeof(T) > sizeof(Real);
  // The share of the error that a solve may leave. Widened, that is below the result's rounding.
  static constexpr RealOf<T> kMostShare = kWidened                 ? 0x1p-22
                                          : sizeof(RealOf<T>) == 4 ? 0x1p-4
                                                                   : 0x1p-8;
  // From this size on, half of the products are worth one more pass for the right-hand sides.
  static constexpr int kLeastToHalve = 48;

 public:
  TS_INLINE NormalEquations(Team& members, Passes& walker, const Item<Real>& source, int task,
                            Shape shape, Arena<Team>& arena)
      : team(members),
        passes(walker),
        item(source),
        admission(source),
        operation(task),
        size(shape.columns),
        nrhs(shape.nrhs),
        unknowns(Rows::unknowns_of(task, shape)),
        fits(task == kSolveTall || task == kGradient ? nrhs : 0),
        by_halves(shape.paired && size >= kLeastToHalve),
        squares_row(whole_tiles(size)),
        gram(arena.take(squares_row + 1, whole_tiles(size + fits))),
        pull(arena.take(squares_row + 1, whole_tiles(unknowns))),
        s(arena.take(size, unknowns)),
        U(arena.take(size, unknowns)),
        step(arena.take(size, unknowns)),
        residuals(arena.take(1, unknowns)),
        cholesky(team, gram, size, arena) {}

  // Returns the rank, or kDeclined.
  TS_FUNCTION T run() {
    const Mask live = factor();
    if (!any<T>(live)) return splat<T>(kDeclined);
    if (operation == kPinv) {
      write_pseudoinverse();
    } else {
      solve(live);
      if constexpr (!kWidened) {
        T left = cholesky.share;
        TS_FOR (Mask open = live; any<T>(open);) open = refine(open, left *= cholesky.share);
      }
      write_results();
    }
    return live ? splat<T>(size) : splat<T>(kDeclined);
  }

  // These are the stages of `run`, which on a GPU are launches of their own. The first returns the
  // lanes that are admitted.
  TS_FUNCTION Mask factor() {
    Mask live = admission.has_options_to_suit;
    if (!any<T>(live) || (operation == kPinv && !kWidened)) return !everywhere<T>();
    by_halves ? sum_gram_by_halves() : sum_gram();
    live = cholesky.factor(live & take_sides(), admission, kMostShare, item.entry_eps);
    if constexpr (!kWidened) {
      if (operation == kGradient && any<T>(live)) live = live & !has_heavy_rows();
    }
    return live;
  }

  TS_FUNCTION void solve(Mask live) {
    clear(team, U, size, unknowns);
    correct(live);
  }

  // Corrects U from its residual, which is bound to leave at most the share `left` of U as its
  // error. Returns the `open` lanes that need that again.
  TS_FUNCTION Mask refine(Mask open, T left) {
    sum_pull<true>();
    return open & correct(open) & (left > LimitsOf<T>::eps);
  }

  TS_FUNCTION void write_results() const {
    if (operation == kSolveTall) write_short(kShortOut, 0);
    if (operation == kSolveWide) write_images();
    operation == kGradient ? write_gradients() : write_residuals();
  }

  template <bool at_solution>
  TS_FUNCTION void sum_pull() {
    passes.sum(pull, squares_row + 1, whole_tiles(unknowns),
               [&](const Rows& chunk, Matrix<Team> sums) {
                 chunk.read_weighted(fits, unknowns);
                 if (at_solution) chunk.subtract_images(U, unknowns);
                 chunk.add_side_products(sums, unknowns);
                 chunk.add_side_squares(sums.from(squares_row), fits);
               });
  }

 private:
  TS_FUNCTION void sum_gram() {
    passes.sum(gram, squares_row + 1, whole_tiles(size + fits),
               [&](const Rows& chunk, Matrix<Team> sums) {
                 chunk.read_weighted(fits, fits);
                 chunk.add_gram(sums, fits);
                 chunk.add_side_squares(sums.from(squares_row), fits);
               });
    // The sides' part moves to `pull`, and leaves zeros beside G.
    clear(team, pull, squares_row + 1, unknowns);
    team.load(pull, gram.from(0, size).transposed(), size, fits);
    team.load(pull.from(squares_row), gram.from(squares_row).transposed(), 1, fits);
    team.spread(size, [&](int j) {
      TS_FOR (int k = size; k < smaller(size + Team::width, gram.stride); ++k) gram(j, k) = T{};
    });
  }

  // In a real form, each odd row is the one above it times i.
  TS_FUNCTION void sum_gram_by_halves() {
    passes.sum(gram, squares_row + 1, whole_tiles(size + fits),
               [&](const Rows& chunk, Matrix<Team> sums) {
                 const Rows half = chunk.even_rows();
                 half.read_weighted(0, 0);
                 half.add_gram(sums, 0);
               });
    team.spread(size / 2, [&](int pair) {
      const Matrix<Team> G = gram.from(2 * pair);
      TS_FOR (int j = 2 * pair; j < size; j += 2) {
        const T imaginary = j > 2 * pair ? G(0, j + 1) - G(1, j) : T{};
        G(0, j) = G(1, j + 1) += G(0, j);
        G(0, j + 1) = imaginary, G(1, j) = -imaginary;
      }
    });
    fits ? sum_pull<false>() : clear(team, pull, squares_row + 1, unknowns);
  }

  // Reads s. Returns whether all right-hand sides are in range.
  TS_FUNCTION Mask take_sides() {
    clear(team, s, size, unknowns);
    team.spread(unknowns > fits ? size : 0, [&](int j) {
      TS_FOR (int k = 0; k < nrhs; ++k) s(j, fits + k) = converted<T>(item[kShortSide](j, k));
    });
    team.strips(unknowns, [&](int k) {
      Pack squares = pull.pack(squares_row, k);
      TS_FOR (int j = 0; j < size; ++j) squares += s.pack(j, k) * s.pack(j, k);
      residuals.pack(0, k) = squares;
    });
    // Unless it is widened, a side that seems to be zero may only have underflowed.
    Mask in_range = everywhere<T>();
    TS_FOR (int k = 0; k < unknowns; ++k) {
      const Mask is_sound = is_moderate(residuals[k]);
      in_range = in_range & (kWidened ? is_sound | (residuals[k] == T{}) : is_sound);
    }
    team.wait();
    return in_range;
  }

  TS_FUNCTION Mask has_heavy_rows() {
    T least, most;
    cholesky.triangle.diagonal_range(least, most);
    const Mask is_graded = most > RealOf<T>(kHeavyInDerivatives) * least;
    if (!any<T>(is_graded)) return is_graded;
    passes.sum(residuals, 1, 1, [&](const Rows& chunk, Matrix<Team> sums) {
      chunk.read_weighted(0, 0);
      const T sum = chunk.team.team_sum(chunk.fourth_powers());
      chunk.team.spread(1, [&](int) { sums[0] += sum; });
    });
    return is_graded & has_few_heavy_rows(cholesky.trace, residuals[0], size);
  }

  // In the `open` lanes, adds G^-1 g to U, where g = pull + s - ridge U is what U leaves of the
  // equations, and updates the squared norms of L - T x. Returns where more than rounding is left.
  TS_FUNCTION Mask correct(Mask open) {
    const T ridge = admission.ridge;
    team.entries(size, unknowns, [&](int j, int k) {
      step.pack(j, k) = pull.pack(j, k) += s.pack(j, k) - ridge * U.pack(j, k);
    });
    cholesky.solve(team, step, unknowns);
    Pack excess{};
    team.strips(unknowns, [&](int k) {
      Pack squares = pull.pack(squares_row, k), largest_step{}, largest{};
      TS_FOR (int j = 0; j < size; ++j) {
        const Pack old = U.pack(j, k), change = open ? step.pack(j, k) : Pack{};
        squares -= change * (pull.pack(j, k) + ridge * (old + old + change));
        largest = larger(magnitude(U.pack(j, k) = old + change), largest);
        largest_step = larger(magnitude(change), largest_step);
      }
      residuals.pack(0, k) = open ? larger(squares, Pack{}) : residuals.pack(0, k);
      excess = larger(largest_step * cholesky.share - largest * LimitsOf<T>::eps, excess);
    });
    return team.team_max(excess) > T{};
  }

  // In a wide system, s - T'T z is ridge z.
  TS_FUNCTION void write_residuals() const {
    team.spread(nrhs, [&](int k) {
      T squares = fits ? residuals[k] : T{};
      TS_FOR (int j = 0; j < size && !fits; ++j)
        squares += (admission.ridge * U(j, k)) * (admission.ridge * U(j, k));
      item[kResiduals](0, k) = converted<Real>(squares);
    });
  }

  TS_FUNCTION void write_short(Slot slot, int first) const {
    if (!item.has(slot)) return;
    team.store(item[slot].transposed(), U.from(0, first), size, nrhs, Unchanged{});
  }

  TS_FUNCTION void write_images() const {
    passes.each([&](const Rows& chunk) {
      chunk.read(0, 0);
      multiply<kAssign>(chunk.team, chunk.rhs, U.transposed(), chunk.panel, nrhs, size,
                        chunk.length);
      chunk.write(kLongOut, chunk.rhs, nrhs);
    });
  }

  TS_FUNCTION void write_pseudoinverse() const {
    if constexpr (kWidened) {
      passes.each([&](const Rows& chunk) {
        chunk.read(0, 0);
        cholesky.solve(chunk.team, chunk.panel, chunk.length);
        chunk.write(kMatrixOut, chunk.panel, size);
      });
    }
  }

  TS_FUNCTION void write_gradients() const {
    const View<T> x = U.view(), z = x.from_column(nrhs);
    const RowGradients<Team> gradients{U, step, {}, size, nrhs};
    gradients.prepare(team);
    passes.each([&](const Rows& chunk) {
      chunk.read(nrhs, unknowns);
      gradients.write(chunk);
    });
    write_short(kShortOut, 0);
    write_short(kDualOut, nrhs);
    team.spread(item.has(kRidgeOut), [&](int) {
      T sum{};
      TS_FOR (int j = 0; j < size; ++j) {
        TS_FOR (int k = 0; k < nrhs; ++k) sum += x(j, k) * z(j, k);
      }
      item[kRidgeOut](0, 0) = converted<Real>(-sum);
    });
  }

  Team& team;
  Passes& passes;
  const Item<Real>& item;
  const Admission<T> admission;
  const int operation, size, nrhs, unknowns;
  const int fits;  // how many of the unknowns have a long side
  const bool by_halves;
  // `gram` is T'W [T L], and `pull` is T'W ([L 0] - T U). In this row, both have squared norms.
  const int squares_row;
  const Matrix<Team> gram, pull, s, U, step, residuals;

 public:
  Cholesky<Team> cholesky;
};

}  // namespace
}  // namespace ts
