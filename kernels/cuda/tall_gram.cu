// Compresses single-precision [T L] through its Gram matrix, which is summed in double.
//
// The products are exact, so the Cholesky factor errs by eps64 cond^2. That is below the eps32 cond
// of a QR wherever single precision has digits at all. A small shift of the diagonal lets the
// factorization finish at any rank, and moves the singular values as little as a QR's rounding.
//
// Options: the precision TS_WORK of `sum_slabs`, which is single only for tall_refine.cu.
#include "../gram/cholesky.h"
#include "tall.h"

namespace ts {
namespace {

using Work = TS_WORK;
constexpr int kHalf = kTile / 2, kMostThreads = 256;

}  // namespace
}  // namespace ts

// A thread has half of a tile. If there are few, several threads have the same and take the rows by
// turns.
extern "C" __global__ void __launch_bounds__(ts::kMostThreads, 2)
    sum_slabs(const ts::TallArguments arguments) {
  using namespace ts;
  using Team = BlockTeam<Work, kTiled>;
  const Team team(blockDim.x, 1);
  const Slab slab(arguments);
  const Tiles tiles(arguments.job);
  const Item<float> item = item_in_place<float>(arguments.job, slab.item);
  const int size = arguments.job.columns, chunk = arguments.chunk;
  const Matrix<Team> rows{reinterpret_cast<Work*>(ts_shared) + team.kMostWarps,
                          kTile * tiles.across + 1};
  const int halves = 2 * tiles.count, turn = team.thread / halves, turns = team.threads / halves;
  const int tile = team.thread % tiles.count, half = team.thread % halves / tiles.count;
  int right = 0;
  while ((right + 1) * (right + 2) / 2 <= tile) ++right;
  const int left = tile - right * (right + 1) / 2 + half * kHalf * tiles.across;

  Work sums[kHalf * kTile] = {}, fourth_powers = 0;
  team.spread(chunk * rows.stride, [&](int e) { rows.data[e] = 0; });
  for (Index start = slab.begin; start < slab.end; start += chunk) {
    const int length = int(smaller(slab.end - start, Index(chunk)));
    // One loop reads both, so that the compiler keeps nothing of either in the sums' registers.
    TS_FOR (int first = 0; first < tiles.width; first += first ? tiles.width : size) {
      const View<float> view =
          first ? item[kLongSide].from_row(start) : item[kMatrix].from_row(start);
      const int count = first ? tiles.width - size : size;
      read_matrix<8>(
          Walk(view, rows.from(0, first).view(), length, count, team.thread, team.threads),
          team.threads);
    }
    team.wait();
    team.spread(length, [&](int i) {
      if (item.has(kWeights)) {
        const Work root = square_root(Work(item[kWeights](start + i, 0)));
        TS_FOR (int j = 0; j < tiles.width; ++j) rows(i, j) = root == 0 ? 0 : rows(i, j) * root;
      }
      Work squares = 0;
      TS_INNER_FOR (int j = 0; j < size; ++j) squares += rows(i, j) * rows(i, j);
      fourth_powers += squares * squares;
    });
    // In single precision each chunk is summed apart, so that errors do not grow with the slab.
    constexpr bool is_apart = sizeof(Work) == 4;
    Work apart[kHalf * kTile] = {};
    Work(&parts)[kHalf * kTile] = is_apart ? apart : sums;
    TS_FOR (int i = turn; i < length && turn < turns; i += turns) {
      Work a[kHalf], b[kTile];
      TS_UNROLL
      for (int t = 0; t < kHalf; ++t) a[t] = rows(i, left + t * tiles.across);
      TS_UNROLL
      for (int t = 0; t < kTile; ++t) b[t] = rows(i, right + t * tiles.across);
      TS_UNROLL
      for (int t = 0; t < kHalf * kTile; ++t) parts[t] += a[t / kTile] * b[t % kTile];
    }
    TS_UNROLL
    for (int t = 0; is_apart && t < kHalf * kTile; ++t) sums[t] += apart[t];
    team.wait();
  }

  // The turns are added in order, a row of each half at a time.
  double* const partial = arguments.partials + Index(blockIdx.x) * tiles.entries();
  TS_UNROLL
  for (int i = 0; i < kHalf; ++i) {
    TS_UNROLL
    for (int j = 0; j < kTile; ++j) rows.data[j * team.threads + team.thread] = sums[i * kTile + j];
    team.wait();
    team.entries(kTile, halves, [&](int j, int t) {
      double sum = 0;
      TS_INNER_FOR (int u = 0; u < turns; ++u) sum += rows.data[j * team.threads + u * halves + t];
      const int row = t < tiles.count ? i : kHalf + i;
      partial[(row * kTile + j) * tiles.count + (t < tiles.count ? t : t - tiles.count)] = sum;
    });
  }
  fourth_powers = team.team_sum(fourth_powers);
  if (team.thread == 0) arguments.fourth_powers[blockIdx.x] = fourth_powers;
}

// A block has 8 entries of an item's Gram matrix, and a group for each.
extern "C" __global__ void __launch_bounds__(64, 1) add_slabs(const ts::TallArguments arguments) {
  using namespace ts;
  const BlockTeam<double> team(64, 8);
  const unsigned entries = Tiles(arguments.job).entries(), blocks = entries / 8;
  const Index item = blockIdx.x / blocks, entry = blockIdx.x % blocks * 8 + team.group;
  const double* const partials = arguments.partials + item * arguments.slabs * entries + entry;
  double part = 0;
#pragma unroll 8
  for (int slab = team.member; slab < arguments.slabs; slab += 8)
    part += partials[Index(slab) * entries];
  const double parts[1] = {part};
  double sum[1];
  team.group_sums(parts, sum);
  if (team.leads()) arguments.gram[item * entries + entry] = sum[0];
}

// A block for each item. It writes NaN if the factorization breaks down.
extern "C" __global__ void __launch_bounds__(ts::kMostThreads, 1)
    factor_gram(const ts::TallArguments arguments) {
  using namespace ts;
  using Team = BlockTeam<double, kTiled>;
  Team team(kMostThreads, 1);
  const Tiles tiles(arguments.job);
  const int size = arguments.job.columns, width = tiles.width;
  const double* const gram = arguments.gram + Index(blockIdx.x) * tiles.entries();
  Arena<Team> arena{reinterpret_cast<double*>(ts_shared) + team.kMostWarps, 0};
  const Triangle<Team> triangle{arena.take(size, width), arena.take(1, size), size};
  const Matrix<Team> R = triangle.R;

  const double shift = 1 + 2 * (size + 16) * Limits<double>::eps;
  // A column of zeros gets a pivot that rounds to zero in single precision.
  const double least = 0x1p-600;
  team.entries(size, R.stride, [&](int i, int j) {
    const double entry = j < i || j >= width ? 0 : gram[tiles.place(i, j)];
    R(i, j) = i == j ? entry * shift + least : entry;
  });
  const double scale =
      eliminate_gram(team, triangle, width, true, 0.0) ? 1 : not_a_number<double>();

  const Item<float> small = item_in_place<float>(arguments.small, blockIdx.x);
  team.entries(size + 1, width, [&](int i, int j) {
    double entry = i < size && j >= i ? R(i, j) : 0;
    if (i == size && j >= size) {
      entry = gram[tiles.place(j, j)];
      TS_INNER_FOR (int k = 0; k < size; ++k) entry -= R(k, j) * R(k, j);
      entry = square_root(entry < 0 ? 0 : entry);
    }
    (j < size ? small[kMatrix](i, j) : small[kLongSide](i, j - size)) = float(entry * scale);
  });
}
