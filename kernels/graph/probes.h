// The random signs of a resistance sketch. Probe j of edge e is bit j % 32 of word e of stream j
// / 32.
#pragma once

#include "../philox.h"

namespace ts {
namespace {

// Writes the words of four edges.
TS_INLINE void draw_four_words(unsigned* words, Index block, Index probe, unsigned long long key) {
  const Words random = philox(block, probe / 32, key);
  TS_UNROLL
  for (int w = 0; w < 4; ++w) words[4 * block + w] = random.at[w];
}

// A bit is set where a probe's current along an arc is negative. `signed_edge` is twice the edge,
// plus 1 if the arc runs against it.
TS_INLINE unsigned signs_of_arc(const unsigned* words, int signed_edge) {
  return words[signed_edge >> 1] ^ (0u - (signed_edge & 1));
}

}  // namespace
}  // namespace ts
