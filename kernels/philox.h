// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): four random words for each counter and key.
#pragma once

#include "lane.h"

namespace ts {
namespace {

struct Words {
  unsigned at[4];
};

// The counter is (block, stream), low word first; so is the key.
TS_INLINE Words philox(unsigned long long block, unsigned long long stream,
                       unsigned long long key) {
  Words x{{unsigned(block), unsigned(block >> 32), unsigned(stream), unsigned(stream >> 32)}};
  unsigned low = unsigned(key), high = unsigned(key >> 32);
  TS_UNROLL
  for (int round = 0; round < 10; ++round) {
    const unsigned long long a = 0xd2511f53ULL * x.at[0], b = 0xcd9e8d57ULL * x.at[2];
    x = {{unsigned(b >> 32) ^ x.at[1] ^ low, unsigned(b), unsigned(a >> 32) ^ x.at[3] ^ high,
          unsigned(a)}};
    low += 0x9e3779b9u;
    high += 0xbb67ae85u;
  }
  return x;
}

}  // namespace
}  // namespace ts
