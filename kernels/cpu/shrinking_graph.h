// A multigraph from which nodes are eliminated, and a queue that finds one of least degree.
#pragma once

#include <algorithm>
#include <memory>
#include <utility>
#include <vector>

#include "arrays.h"
#include "buffer.h"

namespace ts {
namespace {

// An Arc has the member `node`. Arcs to eliminated nodes stay in a list until it is next read or
// is full. Lists lie in large blocks, in the order of their nodes until they outgrow their place.
template <class Arc>
class ShrinkingGraph {
 public:
  struct Arcs {
    Arc *first, *last;
    Arc* begin() const { return first; }
    Arc* end() const { return last; }
  };

  // With room for these edges, but without them.
  ShrinkingGraph(int size, In<int> ends) : lists_(size), gone_(size) {
    const int* end = ends.data();
    for (size_t e = 0; e < ends.size(); ++e) ++lists_[end[e]].room;
    block_length_ = ends.size() + size_t(kSpare) * size;
    for (List& list : lists_) list.arcs = allocate(list.room += kSpare);
  }

  int degree(int v) const { return lists_[v].degree; }
  bool has(int v) const { return !gone_[v]; }

  void add(int v, Arc arc) {
    List& list = lists_[v];
    if (list.length == list.room) make_room(v);
    list.arcs[list.length++] = arc;
    ++list.degree;
  }

  // Those to nodes that remain, in the order in which they were added.
  Arcs arcs(int v) {
    List& list = lists_[v];
    int kept = 0;
    for (int i = 0; i < list.length; ++i) {
      const Arc arc = list.arcs[kept] = list.arcs[i];
      kept += !gone_[arc.node];
    }
    list.length = kept;
    return {list.arcs, list.arcs + kept};
  }

  // Returns the arcs that it had.
  Arcs remove(int v) {
    const Arcs had = arcs(v);
    for (const Arc& arc : had) --lists_[arc.node].degree, __builtin_prefetch(lists_[arc.node].arcs);
    gone_[v] = true;
    return had;
  }

 private:
  static constexpr int kSpare = 3;

  struct List {
    Arc* arcs;
    int length, room, degree;
  };

  Arc* allocate(size_t count) {
    if (count > left_) {
      left_ = std::max(count, block_length_);
      next_ = blocks_.emplace_back(std::make_unique<Buffer<Arc>>(left_))->data;
      if (!next_) throw std::bad_alloc();
    }
    left_ -= count;
    return std::exchange(next_, next_ + count);
  }

  // A list that is still nearly full moves, or it would be swept again at once.
  void make_room(int v) {
    List& list = lists_[v];
    const Arcs kept = arcs(v);
    if (list.length < list.room - list.room / 4) return;
    list.arcs = allocate(list.room *= 2);
    std::copy(kept.begin(), kept.end(), list.arcs);
  }

  std::vector<List> lists_;
  std::vector<unsigned char> gone_;
  std::vector<std::unique_ptr<Buffer<Arc>>> blocks_;
  size_t block_length_, left_ = 0;
  Arc* next_ = nullptr;
};

// Of equal degrees, the node that was entered last comes first. A node is entered again whenever
// its degree changes. Degrees above `last_bucket` count as that.
template <class Graph>
class DegreeQueue {
 public:
  DegreeQueue(const Graph& graph, int last_bucket) : graph_(graph), buckets_(last_bucket + 1) {}

  void enter(int v) {
    buckets_[bucket_of(v)].push_back(v);
    least_ = std::min(least_, bucket_of(v));
  }

  // A node of least degree, or -1 once that is above `limit`.
  int pop(int limit) {
    for (; least_ <= limit; ++least_) {
      for (std::vector<int>& bucket = buckets_[least_]; !bucket.empty();) {
        const int v = bucket.back();
        bucket.pop_back();
        if (graph_.has(v) && bucket_of(v) == least_) return v;
      }
    }
    return -1;
  }

 private:
  int bucket_of(int v) const { return std::min(graph_.degree(v), int(buckets_.size()) - 1); }

  const Graph& graph_;
  std::vector<std::vector<int>> buckets_;
  int least_ = 0;
};

}  // namespace
}  // namespace ts
