// A few very tall matrices, with the rows of each shared out among blocks.
//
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
};

namespace {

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
