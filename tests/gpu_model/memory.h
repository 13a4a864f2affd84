// Loads and stores, with what they cost in banks, caches and device memory.
//
// Each block has its share of what shared memory leaves of the L1 cache, direct-mapped. The L2
// cache holds all that a launch has touched, and nothing of earlier launches. Global memory is the
// host's.
#pragma once

#include <algorithm>
#include <bitset>
#include <cstring>
#include <unordered_map>
#include <vector>

#include "instruction.h"

namespace {

struct Latencies {
  double shared, l1, l2, device;
  double least;  // cycles for which any access keeps the path busy
};

struct Traffic {
  // Cycles of the path that shared memory and the L1 cache have in common.
  long long l1_cycles;
  // Sectors of 32 bytes: in all requests, of those that reach the L2 cache, and distinct ones.
  long long sectors, l2_sectors, device_sectors;
};

class Memory {
  static constexpr int kPage = 1 << 15;

 public:
  Memory(size_t shared_bytes, size_t l1_bytes, char* argument, Latencies latencies,
         Traffic& traffic)
      : shared_(shared_bytes + 1),
        argument_(argument),
        latencies_(latencies),
        traffic_(traffic),
        l1_(l1_bytes / 32) {}

  Word shared_base() const { return Word(shared_.data()); }

  void start_block() {
    std::fill(shared_.begin(), shared_.end(),
              0xff);  // NaN, for whatever is read before it is written
    std::fill(l1_.begin(), l1_.end(), 0);
  }

  // Returns the latency, and adds the cycles that it keeps the warp from issuing.
  double access(const Instruction& step, Register* registers, unsigned lanes, double& issue) {
    if (!lanes) return 0;
    Word addresses[32];
    int count = 0, bytes = 0;
    bool is_shared = false;
    with_type(step.type, [&](auto value) {
      using T = decltype(value);
      bytes = step.count * sizeof(T);
      each_lane(lanes, [&](int lane) {
        const Word address = addresses[count++] = address_of(step, registers[step.in[0]][lane]);
        is_shared = address - shared_base() < shared_.size() - 1;
        if (step.space == kShared && !is_shared) throw "an access is outside shared memory";
        if (step.space != kParameter && address % bytes) throw "an access is not aligned";
        for (int e = 0; e < step.count; ++e) {
          char* const entry = reinterpret_cast<char*>(address) + e * sizeof(T);
          if (step.operation == k_st) {
            std::memcpy(entry, &registers[step.in[1 + e]][lane], sizeof(T));
          } else {
            std::memcpy(&value, entry, sizeof(T));
            registers[step.out[e]][lane] = word_of(value);
          }
        }
      });
    });
    if (step.space == kParameter) return 0;
    // Even a broadcast of 16 bytes takes two cycles.
    int cycles = std::max(bytes == 16 ? 2 : 1, int(latencies_.least));
    double latency = latencies_.shared;
    if (is_shared) {
      cycles = std::max(cycles, in_banks(addresses, count, bytes));
    } else {
      latency = in_caches(addresses, count, step.operation == k_st, cycles);
    }
    traffic_.l1_cycles += cycles, issue += cycles;
    return latency + cycles - 1;
  }

 private:
  Word address_of(const Instruction& step, Word base) const {
    if (step.space == kShared) return shared_base() + unsigned(base + step.offset);
    return base + step.offset + (step.space == kParameter ? Word(argument_) : 0);
  }

  // A bank gives one word a cycle, to any number of lanes. Adds to the `distinct` addresses.
  static int conflicts(const Word* addresses, int count, int bytes, int& distinct) {
    Word seen[32][32];
    int depths[32] = {}, most = 0;
    for (int i = 0; i < count; ++i) {
      const int bank = addresses[i] / 4 % 32 & -std::max(bytes / 4, 1);
      Word* const end = seen[bank] + depths[bank];
      if (std::find(seen[bank], end, addresses[i] / 4) != end) continue;
      *end = addresses[i] / 4, most = std::max(most, ++depths[bank]), ++distinct;
    }
    return most;
  }

  // Wide accesses go a half or a quarter of the warp at a time, unless lanes share addresses.
  static int in_banks(const Word* addresses, int count, int bytes) {
    int distinct = 0, total = 0;
    const int together = conflicts(addresses, count, bytes, distinct), lanes = 128 / bytes;
    if (bytes <= 4 || 2 * distinct <= count) return together;
    for (int first = 0; first < count; first += lanes)
      total += conflicts(addresses + first, std::min(lanes, count - first), bytes, distinct);
    return total;
  }

  // The L1 cache looks up one line of 128 bytes a cycle. Stores write through it.
  double in_caches(Word* addresses, int count, bool stores, int& cycles) {
    if (!std::is_sorted(addresses, addresses + count)) std::sort(addresses, addresses + count);
    double latency = latencies_.l1;
    int lines = 0;
    for (int i = 0; i < count; ++i) {
      const Word sector = addresses[i] / 32, before = i ? addresses[i - 1] / 32 : 0;
      lines += sector / 4 != before / 4;
      if (sector == before) continue;
      ++traffic_.sectors;
      Word& cached = l1_[unsigned(sector) % unsigned(l1_.size())];
      if (!stores && cached == sector) continue;
      if (!stores) cached = sector;
      ++traffic_.l2_sectors;
      auto seen = l2_[sector / kPage][sector % kPage];
      traffic_.device_sectors += !seen;
      latency = std::max(latency, seen ? latencies_.l2 : latencies_.device);
      seen = true;
    }
    cycles = std::max(cycles, lines);
    return latency;
  }

  std::vector<unsigned char> shared_;
  char* const argument_;
  const Latencies latencies_;
  Traffic& traffic_;
  std::vector<Word> l1_;
  std::unordered_map<Word, std::bitset<kPage>> l2_;
};

}  // namespace
