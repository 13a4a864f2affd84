// The decompositions of real 3 x 3 matrices, the commonest size. With every loop unrolled they take
// half the time. Compiled for each instruction set and precision.
#define TS_FIXED_SHAPE
#include "../dense/thread_team.h"
#include "../factors/gradients.h"
#include "batch.h"
#include "lane_batch.h"

namespace ts {
namespace {

class FixedFactors {
  using T = Vector<TS_REAL>;
  static constexpr int kEntries = 96;  // with room for the gaps of a sanitized build

 public:
  using Layout = FactorShape;
  static Layout layout_of(const Job&) { return {3, 3}; }

  FixedFactors(int operation, FactorShape) : operation_(operation) {}

  Index entries_needed() { return 0; }

  template <int operation = kQrGradient>
  T solve(const Item<T>& item, T* memory, Turn& turn) {
    if constexpr (operation > kQr) {
      if (operation_ != operation || operation == kWideQr || operation == kWideSvd)
        return solve<operation - 1>(item, memory, turn);
    }
    return run<operation>(item);
  }

 private:
  template <int operation>
  static TS_FLATTEN T run(const Item<T>& item) {
    constexpr bool is_gradient = operation >= kSvdGradient;
    ThreadTeam<T, false> team;
    T workspace[kEntries] = {};
    if (factor_workspace<is_gradient, false>(team, operation, {3, 3}) > kEntries) __builtin_trap();
    const T request = factor_item<is_gradient, false>(team, item, operation, {3, 3}, workspace);
#ifdef TS_GUARD_WORKSPACE
    __asan_unpoison_memory_region(workspace, sizeof workspace);  // The stack is used again.
#endif
    return request;
  }

  const int operation_;
};

}  // namespace

Outcome TS_ISA::TS_KERNEL(int operation, const void* data, int threads) {
  return run_batch<LaneBatch<FixedFactors>>(*static_cast<const Job*>(data), operation, threads,
                                            false);
}

}  // namespace ts
