// A decoded PTX instruction. ptx.py has the same layout.
#pragma once

#include <array>
#include <cstdint>
#include <type_traits>

namespace {

// Those from `bra` on steer the warp.
// clang-format off
#define OPERATIONS(X)                                                                             \
  X(mov) X(pack) X(unpack) X(add) X(sub) X(mul) X(mul_hi) X(mul_wide) X(mad) X(mad_wide) X(fma)   \
  X(div) X(rem) X(rcp) X(sqrt) X(rsqrt) X(lg2) X(ex2) X(neg) X(abs) X(min) X(max) X(copysign)     \
  X(and) X(or) X(xor) X(not) X(shl) X(shr) X(shf_l) X(shf_r) X(bfe) X(bfi) X(prmt) X(popc) X(clz) \
  X(brev) X(bfind) X(bfind_shiftamt) X(setp) X(selp) X(cvt) X(cvta_shared) X(cvta_to_shared)      \
  X(shfl_idx) X(shfl_bfly) X(vote_ballot) X(vote_any) X(ld) X(st)                                 \
  X(bra) X(barrier) X(warp_barrier) X(trap)
// clang-format on
#define AS_CONSTANT(name) k_##name,
#define AS_TEXT(name) #name " "
enum Operation { OPERATIONS(AS_CONSTANT) };
constexpr const char* kOperationNames = OPERATIONS(AS_TEXT);

enum Type { kU8, kU16, kU32, kU64, kS8, kS16, kS32, kS64, kF32, kF64, kPredicate };
enum Space { kGeneric, kShared, kParameter };
// A comparison is the set of outcomes for which it holds.
enum Outcome { kLess = 1, kEqual = 2, kGreater = 4, kUnordered = 8 };
enum Rounding { kExact, kToNearest, kToZero, kDown, kUp };

struct Instruction {
  int operation, type, source_type;
  int mode;                  // the comparison or the rounding
  int space, count, offset;  // of an access: how many entries, and bytes from the address in[0]
  int guard, negated;
  int target, rejoin;
  int out[4], in[5];     // registers; 0 is none
  float latency, issue;  // in cycles of one warp
};

using Word = std::uint64_t;
using Register = std::array<Word, 32>;

// f(a value of the C++ type).
template <class F>
void with_type(int type, F f) {
  switch (type) {
    case kU8:
      return f(std::uint8_t{});
    case kU16:
      return f(std::uint16_t{});
    case kU32:
    case kPredicate:
      return f(std::uint32_t{});
    case kU64:
      return f(std::uint64_t{});
    case kS8:
      return f(std::int8_t{});
    case kS16:
      return f(std::int16_t{});
    case kS32:
      return f(std::int32_t{});
    case kS64:
      return f(std::int64_t{});
    case kF32:
      return f(float{});
    default:
      return f(double{});
  }
}

template <class T>
T value_of(Word word) {
  if constexpr (std::is_same_v<T, float>) return __builtin_bit_cast(float, std::uint32_t(word));
  if constexpr (std::is_same_v<T, double>) return __builtin_bit_cast(double, word);
  return T(word);
}

// Signed integers are extended, as a load into a wider register extends them.
template <class T>
Word word_of(T x) {
  if constexpr (std::is_same_v<T, float>) return __builtin_bit_cast(std::uint32_t, x);
  if constexpr (std::is_same_v<T, double>) return __builtin_bit_cast(Word, x);
  return Word(x);
}

template <class F>
void each_lane(unsigned lanes, F f) {
  if (lanes == ~0u) {
    for (int lane = 0; lane < 32; ++lane) f(lane);
  } else {
    for (; lanes; lanes &= lanes - 1) f(__builtin_ctz(lanes));
  }
}

}  // namespace
