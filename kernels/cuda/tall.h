// A few very tall matrices, with the rows of each shared out among blocks.
//
// 0. Where double precision is slow, tall_refine.cu first takes the well-conditioned items.
// 1. [T L] is compressed to columns + 1 rows: by tall_gram.cu, or by a tree of kCompress.
// 2. dense_block.cu solves that small problem, with its ridge and cutoff.
// 3. For a gradient, tall_rows.cu takes x and z back to the rows.
// 4. It also declines each item for which that was not accurate, and one block then redoes it.
#pragma once

#include "../dense/job.h"
#include "block_team.h"

namespace ts {

struct TallArguments {
  Job job, small;
  long long slabs, slab_rows, chunk;
  // For each slab of each item: the sum of |t|^4 over its weighted rows t, and its Gram matrix.
  double *fourth_powers, *partials;
  double* gram;  // of each item
  void* states;  // for tall_refine.cu: `state_entries` for each item
  long long state_entries;
};

namespace {

constexpr int kTile = 8;

// The layout of a Gram matrix. The columns of [T L] are dealt out in turn to `across` sets of 8. A
// tile has the products of two sets, and one is kept for each pair of them.
struct Tiles {
  int width, across, count;

  TS_INLINE explicit Tiles(const Job& job)
      : width(job.columns + job.nrhs),
        across((width + kTile - 1) / kTile),
        count(across * (across + 1) / 2) {}

  TS_INLINE int entries() const { return count * kTile * kTile; }
  // Neighbouring threads have neighbouring tiles, so those are the last index.
  TS_INLINE int place(unsigned i, unsigned j) const {
    const unsigned left = i % across <= j % across ? i : j, right = i + j - left;
    const unsigned set = right % across;
    return (left / across * kTile + right / across) * count + set * (set + 1) / 2 + left % across;
  }
};

// The rows of this block. Blocks go slab by slab, then item by item.
struct Slab {
  unsigned item;
  Index begin, end;

  TS_INLINE explicit Slab(const TallArguments& arguments)
      : item(blockIdx.x / unsigned(arguments.slabs)),
        begin(blockIdx.x % unsigned(arguments.slabs) * arguments.slab_rows),
        end(smaller(begin + arguments.slab_rows, arguments.job.rows)) {}
};

}  // namespace
}  // namespace ts
