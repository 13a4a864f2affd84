// Householder QR with row interchanges (Powell and Reid, 1969), for matrices with heavy rows.
//
// Before reflector k is built, row k of the triangle changes places with the row of the chunk that
// has the largest entry in column k, if that is larger than its own. A heavy row then ends up in
// the triangle whole, and leaves no rounding errors of its own size among the light ones.
//
// The interchange is recorded in the vector u itself. No entry of u exceeds 1, so the one that
// changed places is stored as its reciprocal, with the sign that keeps the diagonal positive.
#pragma once

#include "householder.h"

namespace ts {
namespace {

template <class Team>
struct RowPivots {
  using T = ValueOf<Team>;
  const Reflectors<Team>& reflectors;
  int length;

  struct Interchange {
    T position, sign;
    MaskOf<T> happens;
  };

  // With the largest entry of vector k, if that exceeds `bar`.
  TS_INLINE Interchange find(Team& team, int k, T bar) const {
    T position{}, best = bar;
    TS_INNER_FOR (int i = 0; i < length; ++i) {
      const T entry = reflectors.vectors(k, i);
      position = magnitude(entry) > magnitude(best) ? splat<T>(i) : position;
      best = magnitude(entry) > magnitude(best) ? entry : best;
    }
    team.wait();
    return {position, best < T{} ? splat<T>(-1) : splat<T>(1), magnitude(best) > bar};
  }

  // Carries it out (direction 1) or undoes it (-1), in vectors [begin, end) of Z.
  template <int direction>
  TS_INLINE void swap(Team& team, Interchange change, int k, Head<Team> head, Matrix<Team> Z,
                      int begin, int end) const {
    team.spread(end - begin, [&](int offset) {
      const int j = begin + offset;
      T entry = direction > 0 ? head.sum(k, j) : head.sum(k, j) * change.sign;
      Lane<T>::exchange(&Z(j, 0), length, change.position, change.happens, entry);
      head.sum(k, j) = direction > 0 ? entry * change.sign : entry;
      if (team.streams) head.carry(k, j) = change.happens ? T{} : head.carry(k, j);
    });
  }

  // Turns the entry of vector k that changed places into its record, or back.
  TS_INLINE void invert_entry(Team& team, Interchange change, int k, T sign) const {
    team.spread(1, [&](int) {
      T entry{};
      Lane<T>::exchange(&reflectors.vectors(k, 0), length, change.position, change.happens, entry);
      entry = sign / magnitude(entry);
      Lane<T>::exchange(&reflectors.vectors(k, 0), length, change.position, change.happens, entry);
    });
  }

  // Moves the chunk into the triangle, and the `count` vectors of `rhs` into their coordinates.
  TS_FUNCTION void factor(Team& team, Head<Team> triangle, int columns, Head<Team> coordinates,
                          Matrix<Team> rhs, int count) const {
    TS_FOR (int k = 0; k < columns; ++k) {
      const Interchange change = find(team, k, triangle.sum(k, k));
      swap<1>(team, change, k, triangle, reflectors.vectors, k, columns);
      swap<1>(team, change, k, coordinates, rhs, 0, count);
      reflectors.build(team, k, triangle, length);
      reflectors.template apply<1>(team, k, 1, triangle, reflectors.vectors, k + 1, columns,
                                   length);
      reflectors.template apply<1>(team, k, 1, coordinates, rhs, 0, count, length);
      invert_entry(team, change, k, change.sign);
    }
  }

  // Reads the record of step k, which can be done once, and makes its reflector usable again.
  TS_INLINE Interchange recall(Team& team, int k) const {
    const Interchange change = find(team, k, splat<T>(1.5));
    invert_entry(team, change, k, splat<T>(1));
    team.groups(1, [&](int) {
      const T squares = dot(team, reflectors.vectors, k, reflectors.vectors, k, length);
      if (team.leads()) reflectors.set_weights(k, squares);
    });
    return change;
  }

  // Undoes step k on `count` vectors of Z, which unlike in Reflectors::apply need not be zero.
  TS_INLINE void undo(Team& team, Interchange change, int k, Head<Team> head, Matrix<Team> Z,
                      int count) const {
    team.groups(count, [&](int j) {
      const T old[1] = {head.sum(k, j)}, weight = reflectors.tau[k];
      const T product = dot(team, reflectors.vectors, k, Z, j, length);
      const T increment[1] = {-weight * product - reflectors.shrink[k] * old[0]};
      const T factor = weight * (product - old[0]);
      if (team.leads()) head.add(team, k, j, old, increment);
      team.along(length, [&](int i) { Z.pack(j, i) -= factor * reflectors.vectors.pack(k, i); });
    });
    swap<-1>(team, change, k, head, Z, 0, count);
  }
};

}  // namespace
}  // namespace ts
