// What each instruction that only works on registers computes. See NVIDIA's "PTX ISA".
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "instruction.h"

namespace {

unsigned lanes_where(const Register& predicate) {
  unsigned lanes = 0;
  for (int lane = 0; lane < 32; ++lane) lanes |= unsigned(predicate[lane] & 1) << lane;
  return lanes;
}

void require_present(const Register& masks, unsigned lanes) {
  each_lane(lanes, [&](int lane) {
    if (unsigned(masks[lane]) & ~lanes) throw "a lane that a mask names is elsewhere";
  });
}

// One instruction with the registers of its warp.
template <class T>
struct Operands {
  const Instruction& step;
  Register* registers;
  unsigned lanes;

  // Sets the result to f(a, b, c, lane).
  template <class F>
  void set(F f) const {
    Register& out = registers[step.out[0]];
    const Register &a = registers[step.in[0]], &b = registers[step.in[1]],
                   &c = registers[step.in[2]];
    // All lanes are computed, which the host does with vectors.
    Register result;
    for (int l = 0; l < 32; ++l)
      result[l] = word_of(f(value_of<T>(a[l]), value_of<T>(b[l]), value_of<T>(c[l]), l));
    for (Word l = 0; l < 32; ++l) out[l] = Word(lanes) >> l & 1 ? result[l] : out[l];
  }
  Word word(int source, int lane) const { return registers[step.in[source]][lane]; }
};

#define CASE(name, ...) \
  case k_##name:        \
    return x.set([&](T a, T b, T c, int lane) { return __VA_ARGS__; })

template <class T>
void compute_real(const Operands<T>& x) {
  switch (x.step.operation) {
    CASE(div, a / b);
    CASE(fma, std::fma(a, b, c));
    CASE(rcp, 1 / a);
    CASE(sqrt, std::sqrt(a));
    CASE(rsqrt, 1 / std::sqrt(a));
    CASE(lg2, std::log2(a));
    CASE(ex2, std::exp2(a));
    CASE(abs, std::abs(a));
    CASE(min, std::fmin(a, b));
    CASE(max, std::fmax(a, b));
    CASE(copysign, std::copysign(b, a));
  }
  throw "an operation does not take real numbers";
}

Word low_bits(unsigned count) { return count >= 64 ? ~Word{} : (Word{1} << count) - 1; }

unsigned permuted(Word bytes, unsigned selectors) {
  unsigned result = 0;
  for (int i = 0; i < 4; ++i, selectors >>= 4) {
    const unsigned byte = bytes >> 8 * (selectors & 7) & 255;
    result |= (selectors & 8 ? byte / 128 * 255 : byte) << 8 * i;
  }
  return result;
}

template <class T>
void compute_whole(const Operands<T>& x) {
  using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
  using Bits = std::make_unsigned_t<T>;
  constexpr unsigned bits = 8 * sizeof(T);
  const auto count = [&](int source, int lane) { return unsigned(x.word(source, lane)); };
  const auto leading = [](T a) { return a ? __builtin_clzll(Bits(a)) - (64 - bits) : bits; };
  const auto pair = [](T low, T high) { return Word(Bits(high)) << 32 | Bits(low); };
  const auto field = [](T a, unsigned first, unsigned length) {
    return length ? T(T(Bits(a >> first) << (bits - length)) >> (bits - length)) : T{};
  };
  const auto reversed = [](T a) {
    Bits result = 0;
    for (unsigned i = 0; i < bits; ++i) result |= Bits(a >> i & 1) << (bits - 1 - i);
    return result;
  };
  switch (x.step.operation) {
    CASE(mad, T(a * b + c));
    CASE(mul_hi, T(Wide(a) * b >> bits));
    CASE(mul_wide, Word(a) * Word(b));
    CASE(mad_wide, Word(a) * Word(b) + x.word(2, lane));
    CASE(div, T(b ? Wide(a) / b : -1));
    CASE(rem, T(b ? Wide(a) % b : -1));
    CASE(abs, T(a < 0 ? -a : a));
    CASE(min, std::min(a, b));
    CASE(max, std::max(a, b));
    CASE(and, a & b);
    CASE(or, a | b);
    CASE(xor, a ^ b);
    CASE(not, T(~a));
    CASE(shl, T(count(1, lane) < bits ? a << count(1, lane) : 0));
    CASE(shr, T(count(1, lane) < bits ? a >> count(1, lane) : -(a < 0)));
    CASE(shf_l, T(pair(a, b) << (c & 31) >> 32));
    CASE(shf_r, T(pair(a, b) >> (c & 31)));
    CASE(bfe, field(a, count(1, lane), count(2, lane)));
    CASE(bfi,
         T(b ^ ((b ^ Word(a) << count(2, lane)) & low_bits(count(3, lane)) << count(2, lane))));
    CASE(prmt, permuted(pair(a, b), c));
    CASE(popc, __builtin_popcountll(Bits(a)));
    CASE(clz, leading(a));
    CASE(brev, reversed(a));
    CASE(bfind, bits - 1 - leading(a));
    CASE(bfind_shiftamt, a ? leading(a) : ~0u);
    CASE(pack, Word(Bits(a)) | Word(Bits(b)) << bits % 64);
    case k_unpack:
      return each_lane(x.lanes, [&](int lane) {
        const Word whole = x.word(0, lane);
        x.registers[x.step.out[0]][lane] = Bits(whole),
        x.registers[x.step.out[1]][lane] = Bits(whole >> bits % 64);
      });
  }
  throw "an operation does not take whole numbers";
}

template <class To, class From>
To converted(From a, int rounding) {
  if constexpr (std::is_floating_point_v<From>) {
    if (rounding != kExact) {
      a = rounding == kToNearest ? std::nearbyint(a)
          : rounding == kToZero  ? std::trunc(a)
          : rounding == kDown    ? std::floor(a)
                                 : std::ceil(a);
    }
    if constexpr (std::is_integral_v<To>) {
      using Range = std::numeric_limits<To>;
      return a != a                    ? 0
             : a >= From(Range::max()) ? Range::max()
             : a <= From(Range::min()) ? Range::min()
                                       : To(a);
    }
  }
  return To(a);
}

template <class T>
void compute_any(const Operands<T>& x) {
  const int mode = x.step.mode;
  switch (x.step.operation) {
    CASE(add, T(a + b));
    CASE(sub, T(a - b));
    CASE(mul, T(a * b));
    CASE(neg, T(-a));
    CASE(setp, (mode & (a < b ? kLess : a == b ? kEqual : a > b ? kGreater : kUnordered)) != 0);
    CASE(selp, x.word(2, lane) & 1 ? a : b);
    case k_cvt:
      return with_type(x.step.source_type, [&](auto from) {
        x.set([&](T, T, T, int lane) {
          return converted<T>(value_of<decltype(from)>(x.word(0, lane)), mode);
        });
      });
  }
  if constexpr (std::is_integral_v<T>) {
    compute_whole(x);
  } else {
    compute_real(x);
  }
}

void shuffle(const Instruction& step, Register* registers, unsigned lanes) {
  require_present(registers[step.in[3]], lanes);
  const Register given = registers[step.in[0]];
  each_lane(lanes, [&](int lane) {
    const unsigned b = registers[step.in[1]][lane] & 31,
                   segment = registers[step.in[2]][lane] >> 8 & 31;
    registers[step.out[0]][lane] =
        given[step.operation == k_shfl_bfly ? lane ^ b : (lane & segment) | (b & ~segment)];
  });
}

void compute(const Instruction& step, Register* registers, unsigned lanes, Word shared_base) {
  using T = Word;
  const Operands<T> x{step, registers, lanes};
  switch (step.operation) {
    CASE(mov, a);
    CASE(cvta_shared, a + shared_base);
    CASE(cvta_to_shared, a - shared_base);
    case k_shfl_idx:
    case k_shfl_bfly:
      return shuffle(step, registers, lanes);
    case k_vote_ballot:
    case k_vote_any: {
      require_present(registers[step.in[1]], lanes);
      const unsigned ayes = lanes_where(registers[step.in[0]]);
      return x.set([&](T, T mask, T, int) {
        return step.operation == k_vote_any ? (ayes & mask) != 0 : ayes & mask;
      });
    }
  }
  with_type(step.type,
            [&](auto value) { compute_any(Operands<decltype(value)>{step, registers, lanes}); });
}

}  // namespace
