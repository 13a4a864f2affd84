// The two loops that decide how fast a long edge list is read: its numbers, and its repeats.
#include <charconv>
#include <cstring>
#include <optional>
#include <utility>
#include <vector>

#include "arrays.h"
#include "buffer.h"
#include "threads.h"
#include "watch.h"

namespace ts {
namespace {

using Word = unsigned long long;

// Reads rows of plain numbers. The text ends in a line feed, at which every loop stops.
struct RowReader {
  const char *at, *end;
  // A space stands for any blanks. A row starts with `letter`, unless that is zero.
  char delimiter, letter;
  // A bit for each column in which some value does not tell its spelling, and so is no label.
  Word inexact = 0;

  static bool is_digit(char c) { return unsigned(c - '0') < 10; }

  void skip_blanks() {
    while (*at == ' ' || (*at == '\t' && delimiter != '\t')) ++at;
  }

  int add_digits(Word& digits) {
    const char* first = at;
    for (; is_digit(*at); ++at) digits = 10 * digits + (*at - '0');
    return int(smaller<Index>(at - first, 1000));
  }

  bool number(int column, double& value) {
    const char* first = at;
    const bool is_negative = *at == '-';
    at += is_negative;
    Word digits = 0, exponent = 0;
    const int whole = add_digits(digits);
    if (!whole) return false;
    const bool is_padded = first[is_negative] == '0' && (whole > 1 || is_negative);
    if (*at != '.' && (*at | 32) != 'e' && whole <= 15 && !is_padded) {
      value = is_negative ? -double(Index(digits)) : double(Index(digits));
      return true;
    }
    int power = *at == '.' ? (++at, -add_digits(digits)) : 0;
    const bool is_short = whole - power <= 15, has_fraction = power < 0;
    if ((*at | 32) == 'e') {
      const bool is_down = *++at == '-';
      at += is_down || *at == '+';
      if (const int length = add_digits(exponent); length < 1 || length > 3) return false;
      power += is_down ? -int(exponent) : int(exponent);
    }
    if (is_short && power <= 0 &&
        power >= -22) {  // Both are exact, so their quotient is rounded once.
      double scale = 1;
      for (int k = power; k < 0; ++k) scale *= 10;
      value = (is_negative ? -double(digits) : double(digits)) / scale;
    } else {
#ifdef __cpp_lib_to_chars
      if (std::from_chars(first, at, value).ec != std::errc()) return false;
#else
      return false;
#endif
    }
    const bool is_whole = magnitude(value) < 1e15 && value == double(Index(value));
    if (!is_whole || is_padded || power > 0 || !has_fraction) inexact |= Word(1) << column;
    return true;
  }

  // Returns how many rows it wrote, or -1 at any other kind of line. Blank lines are passed over.
  Index read(double* out, int width, Index stride) {
    Index rows = 0;
    for (; at < end; ++at) {
      skip_blanks();
      if (*at == '\n') continue;
      if (letter) {
        if (at[0] != letter || at[1] != ' ') return -1;
        ++at, skip_blanks();
      }
      for (int column = 0; column < width; ++column) {
        if (!number(column, out[column * stride + rows])) return -1;
        const char* past = at;
        skip_blanks();
        if (column + 1 == width) break;
        if (delimiter == ' ' ? at == past : *at != delimiter) return -1;
        if (delimiter != ' ') ++at, skip_blanks();
      }
      if (*at != '\n') return -1;
      ++rows;
    }
    return rows;
  }
};

Index count_lines(const char* at, const char* end) {
  Index count = 0;
  for (Word word; end - at >= 8; at += 8) {
    constexpr Word kOnes = 0x0101010101010101, kLow = 0x7f * kOnes;
    std::memcpy(&word, at, 8), word ^= '\n' * kOnes;
    count += (~(((word & kLow) + kLow) | word | kLow) >> 7) * kOnes >> 56;  // its zero bytes
  }
  for (; at < end; ++at) count += *at == '\n';
  return count;
}

// The rows of text[begin:], as columns in the array that `allocate(lines)` gives. Returns how many
// there are, or -1, and RowReader::inexact.
nb::tuple read_number_rows(nb::bytes text, Index begin, int width, int delimiter, int letter,
                           nb::callable allocate, int threads) {
  const char *const first = text.c_str() + begin, *const end = text.c_str() + text.size();
  if (begin < 0 || first >= end || end[-1] != '\n' || width < 1 || width > 64)
    return nb::make_tuple(-1, 0);
  struct Piece {
    RowReader reader;
    Index place, rows;
  };
  constexpr Index kPieceBytes = 1 << 20;
  std::vector<Piece> pieces;
  for (const char* at = first; at < end; at = pieces.back().reader.end) {
    const char* from = at + smaller<Index>(kPieceBytes, end - at - 1);
    const char* past = static_cast<const char*>(std::memchr(from, '\n', end - from)) + 1;
    pieces.push_back({{at, past, char(delimiter), char(letter)}, 0, 0});
  }
  const Index count = pieces.size();
  Index lines = 0, rows = 0;
  {
    nb::gil_scoped_release released;
    in_ranges(threads, count, 1, [&](Index k) {
      pieces[k].rows = count_lines(pieces[k].reader.at, pieces[k].reader.end);
    });
  }
  for (Piece& piece : pieces) piece.place = lines, lines += piece.rows;
  // Each number takes two bytes, so these lines cannot all be rows.
  if (lines * width > end - first) return nb::make_tuple(-1, 0);
  const auto columns = nb::cast<Out<double>>(allocate(lines), false);
  if (Index(columns.size()) != width * lines) throw nb::value_error("the array has another size");
  Word inexact = 0;
  {
    nb::gil_scoped_release released;
    Watch watch;
    in_ranges(threads, count, 1, [&](Index k) {
      RowReader reader = pieces[k].reader;
      pieces[k].rows =
          watch.is_stopped() ? -1 : reader.read(columns.data() + pieces[k].place, width, lines);
      pieces[k].reader = reader;
    });
    for (const Piece& piece : pieces) {
      if (piece.rows < 0) {
        rows = -1;
        break;
      }
      for (int column = 0; rows < piece.place && column < width; ++column) {
        double* own = columns.data() + column * lines;
        std::memmove(own + rows, own + piece.place, piece.rows * sizeof(double));
      }
      rows += piece.rows, inexact |= piece.reader.inexact;
    }
  }
  if (PyErr_Occurred()) throw nb::python_error();
  return nb::make_tuple(rows, inexact);
}

// The arcs between two nodes, so far.
struct Pair {
  int first = -1;  // its place in the bucket
  int count = 0;
  bool has_forward = false, has_backward = false;
  double total = 0, net = 0;
};

// Gives the first arc between two nodes the weight of all, and leaves `kept` set for those alone.
// Returns how many pairs are listed both ways, how many of those unequally, and how many one way.
// torchsketch/graph/structure/_directions.py has the rules.
//
// Arcs are dealt into buckets by a hash, and each bucket's table then fits a cache.
nb::tuple merge_arcs(In<Index> ends, Out<double> weights, Out<bool> kept, double tolerance,
                     int threads) {
  struct __attribute__((packed)) Arc {
    Word key;
    unsigned code;  // twice its index, plus 1 if it runs backward
  };
  const Index count = kept.size(), *end = ends.data();
  double* const weight = weights.data();
  bool* const is_kept = kept.data();
  std::optional<nb::gil_scoped_release> released(std::in_place);
  int bits = 1;
  while (bits < 12 && count >> bits > 1 << 14) ++bits;
  // Multiplying by an odd number and this shift are both one to one.
  const auto key_of = [&](Index e) {
    const Word a = end[2 * e], b = end[2 * e + 1], low = smaller(a, b);
    const Word mixed = (low << 32 | (a + b - low)) * 0x9e3779b97f4a7c15;
    return (mixed ^ mixed >> 32) * 0xd6e8feb86659fd93;
  };
  const Index buckets = 1 << bits, parts = larger(smaller(threads, 8), 1);
  const auto each_arc = [&](auto f) {
    in_ranges(count > 1 << 16 ? threads : 1, parts, 1, [&](Index part) {
      for (Index e = count * part / parts, past = count * (part + 1) / parts; e < past; ++e) {
        if (end[2 * e] != end[2 * e + 1]) f(part, e, key_of(e));
      }
    });
  };
  std::vector<Index> next(parts * buckets), starts(buckets + 1);
  each_arc([&](Index part, Index, Word key) { ++next[part * buckets + (key >> (64 - bits))]; });
  for (Index bucket = 0, place = 0; bucket < buckets; starts[++bucket] = place) {
    for (Index part = 0; part < parts; ++part)
      place += std::exchange(next[part * buckets + bucket], place);
  }
  const Buffer<Arc> arcs(count);
  if (!arcs.data) throw std::bad_alloc();
  each_arc([&](Index part, Index e, Word key) {
    arcs.data[next[part * buckets + (key >> (64 - bits))]++] = {
        key, unsigned(2 * e + (end[2 * e] > end[2 * e + 1]))};
    is_kept[e] = true;
  });
  bool lacks_memory = false;
  Index counts[3] = {};
  in_ranges(count > 1 << 16 ? threads : 1, buckets, 1, [&](Index bucket) {
    const Arc* own = arcs.data + starts[bucket];
    const Index length = starts[bucket + 1] - starts[bucket];
    Word mask = 1;
    while (mask < Word(3 * length)) mask = 2 * mask + 1;
    const Buffer<int> table(mask + 1);
    const Buffer<Pair> pairs(length);
    if (!table.data || !pairs.data) return __atomic_store_n(&lacks_memory, true, __ATOMIC_RELAXED);
    std::memset(table.data, -1, (mask + 1) * sizeof(int));
    const auto add = [&](Pair& pair, unsigned code) {
      const double bounded = smaller(weight[code / 2], 1e300);
      pair.total += weight[code / 2], pair.net += code % 2 ? -bounded : bounded;
      (code % 2 ? pair.has_backward : pair.has_forward) = true;
    };
    int distinct = 0;
    for (Index i = 0; i < length; ++i) {
      Word slot = own[i].key >> 20 & mask;
      while (table.data[slot] >= 0 && own[pairs.data[table.data[slot]].first].key != own[i].key)
        slot = (slot + 1) & mask;
      if (table.data[slot] < 0) pairs.data[table.data[slot] = distinct++] = {int(i)};
      Pair& pair = pairs.data[table.data[slot]];
      if (++pair.count == 1) continue;  // Most weights are never fetched.
      if (pair.count == 2) add(pair, own[pair.first].code);
      add(pair, own[i].code);
      is_kept[own[i].code / 2] = false;
    }
    Index both = 0, unequal = 0;
    for (const Pair* pair = pairs.data; pair < pairs.data + distinct; ++pair) {
      const bool is_both = pair->has_forward && pair->has_backward;
      if (pair->count > 1) weight[own[pair->first].code / 2] = pair->total * (is_both ? 0.5 : 1);
      both += is_both,
          unequal += is_both && magnitude(pair->net) > tolerance * smaller(pair->total, 1e300);
    }
    const Index counted[3] = {both, unequal, distinct - both};
    for (int k = 0; k < 3; ++k) __atomic_fetch_add(counts + k, counted[k], __ATOMIC_RELAXED);
  });
  if (lacks_memory) throw std::bad_alloc();
  released.reset();
  return nb::make_tuple(counts[0], counts[1], counts[2]);
}

}  // namespace

void bind_edge_lists(nb::module_& module) {
  const auto same = nb::arg().noconvert();
  module.def("read_number_rows", read_number_rows);
  module.def("merge_arcs", merge_arcs, same, same, same, same, same);
}

}  // namespace ts
