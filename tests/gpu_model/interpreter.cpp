// Runs decoded PTX a warp at a time, as a multiprocessor would, and counts what it does.
//
// Lanes that part at a branch meet again at its post-dominator. Time is kept for each warp as if it
// had the multiprocessor to itself: between two branches, an instruction starts as soon as its
// operands are ready, as the assembler would schedule it, but no more are issued than the pipes
// take.
#include <algorithm>
#include <vector>

#include "arithmetic.h"
#include "memory.h"

namespace {

// ptx.py numbers these registers first.
enum Special { kNothing, kThread, kBlock, kBlockSize, kGridSize, kLane };

constexpr long long kMostInstructions = 300'000'000;
constexpr int kTurn = 256;  // instructions

struct Launch {
  const Instruction* code;
  const Word* constants;  // the first value of each register
  char* argument;
  long long length, registers, blocks, threads, shared_bytes, l1_bytes;
  long long budget;  // of warp instructions, after which no further block starts
  long long step;    // if not 0, the blocks that run lie this far apart, and are not the first ones
  Latencies latencies;
  long long *executed, *active_lanes;  // for each instruction
  // Results. The first two are those of the block in which they are largest.
  long long chain_cycles, barriers, blocks_run, all_chain_cycles;
  Traffic traffic;
};

struct Path {
  int next, rejoin;
  unsigned lanes;
};

struct Warp {
  std::vector<Register> registers;
  std::vector<double> ready;  // the cycle at which each register is
  std::vector<Path> paths;
  bool is_waiting;
  // The last branch, the cycles of issue since, and the latest starts of anything and of accesses.
  double entry, issue, latest, last_load, last_store;

  void end_basic_block(double delay) {
    entry = std::max(entry + issue, latest) + delay;
    issue = 0;
  }
};

class Block {
 public:
  explicit Block(Launch& launch)
      : launch_(launch),
        memory_(launch.shared_bytes, launch.l1_bytes, launch.argument, launch.latencies,
                launch.traffic),
        warps_((launch.threads + 31) / 32) {
    for (size_t w = 0; w < warps_.size(); ++w) {
      std::vector<Register>& registers = warps_[w].registers;
      registers.resize(launch.registers);
      for (int r = 0; r < launch.registers; ++r) registers[r].fill(launch.constants[r]);
      registers[kBlockSize].fill(launch.threads), registers[kGridSize].fill(launch.blocks);
      for (int l = 0; l < 32; ++l) registers[kLane][l] = l, registers[kThread][l] = 32 * w + l;
    }
  }

  void run(long long index) {
    memory_.start_block();
    for (size_t w = 0; w < warps_.size(); ++w) {
      Warp& warp = warps_[w];
      const int lanes = std::min<long long>(32, launch_.threads - 32 * w);
      warp.registers[kBlock].fill(index);
      warp.ready.assign(launch_.registers, 0);
      warp.paths = {{0, int(launch_.length), ~0u >> (32 - lanes)}};
      warp.entry = warp.issue = warp.latest = warp.last_load = warp.last_store = 0;
    }
    for (long long barriers = 0;; ++barriers) {
      // Warps take turns, so that they share what is in the L1 cache.
      for (Warp& warp : warps_) warp.is_waiting = false;
      for (bool any = true; any;) {
        any = false;
        for (Warp& warp : warps_) any |= take_turn(warp);
      }
      double clock = 0;
      size_t waiting = 0;
      for (Warp& warp : warps_) waiting += warp.is_waiting, clock = std::max(clock, warp.entry);
      for (Warp& warp : warps_) warp.entry = clock;
      if (waiting == warps_.size()) continue;
      if (waiting) throw "some warps end while others wait at a barrier";
      launch_.chain_cycles = std::max<long long>(launch_.chain_cycles, clock);
      launch_.all_chain_cycles += clock;
      launch_.barriers = std::max(launch_.barriers, barriers);
      return;
    }
  }

  long long instructions = 0;

 private:
  // Returns whether the warp has neither ended nor come to a barrier.
  bool take_turn(Warp& warp) {
    for (int left = kTurn; !warp.paths.empty() && !warp.is_waiting; --left) {
      if (left == 0) return true;
      Path& path = warp.paths.back();
      if (path.next == path.rejoin) {
        warp.paths.pop_back();
        continue;
      }
      const int place = path.next++;
      const Instruction& step = launch_.code[place];
      unsigned lanes = path.lanes;
      if (step.guard) lanes &= lanes_where(warp.registers[step.guard]) ^ (step.negated ? ~0u : 0);
      if (++instructions > kMostInstructions) throw "a launch is too long to interpret";
      ++launch_.executed[place];
      launch_.active_lanes[place] += __builtin_popcount(path.lanes);

      double start = std::max(warp.entry, warp.ready[step.guard]), latency = step.latency;
      for (int source : step.in) start = std::max(start, warp.ready[source]);
      if (step.operation == k_ld || step.operation == k_st) {
        latency = access(warp, step, lanes, start);
      } else if (step.operation < k_bra) {
        compute(step, warp.registers.data(), lanes, memory_.shared_base());
      }
      for (int target : step.out) warp.ready[target] = target ? start + latency : 0;
      warp.latest = std::max(warp.latest, start), warp.issue += step.issue;
      if (step.operation < k_bra) continue;

      if (step.operation == k_trap && lanes) throw "a thread trapped";
      if (step.operation == k_warp_barrier) {
        require_present(warp.registers[step.in[0]], lanes);
        warp.last_load = warp.last_store = std::max(warp.last_load, warp.last_store);
        continue;
      }
      warp.end_basic_block(latency);
      if (step.operation == k_barrier) {
        if (warp.paths.size() > 1) throw "a warp is divided at a barrier";
        warp.is_waiting = true;
      }
      if (step.operation == k_bra) branch(warp, step, lanes);
    }
    return false;
  }

  double access(Warp& warp, const Instruction& step, unsigned lanes, double& start) {
    const bool stores = step.operation == k_st;
    if (step.space != kParameter) {
      start = std::max({start, warp.last_store, stores ? warp.last_load : 0});
      double& last = stores ? warp.last_store : warp.last_load;
      last = std::max(last, start);
    }
    return memory_.access(step, warp.registers.data(), lanes, warp.issue);
  }

  static void branch(Warp& warp, const Instruction& step, unsigned taken) {
    const Path path = warp.paths.back();
    if (taken == path.lanes) warp.paths.back().next = step.target;
    if (taken == path.lanes || !taken) return;
    warp.paths.back().next = step.rejoin;
    if (step.rejoin == path.rejoin) warp.paths.pop_back();
    warp.paths.push_back({step.target, step.rejoin, taken});
    warp.paths.push_back({path.next, step.rejoin, path.lanes & ~taken});
  }

  Launch& launch_;
  Memory memory_;
  std::vector<Warp> warps_;
};

}  // namespace

extern "C" const char* operation_names() { return kOperationNames; }

// Returns null, or what went wrong.
extern "C" const char* run(Launch* launch) try {
  Block block(*launch);
  while (launch->blocks_run < launch->blocks && block.instructions < launch->budget) {
    const long long turn = launch->blocks_run++;
    block.run(launch->step ? (turn + 1) * launch->step % launch->blocks : turn);
  }
  return nullptr;
} catch (const char* reason) {
  return reason;
}
