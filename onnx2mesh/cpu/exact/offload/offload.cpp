#include "cpu/exact/offload/offload.h"

#include <numeric>

namespace o2m {
namespace {

// A leaf that is n cells across has about this many times n units.
constexpr double kUnitsPerCell = 3.3;

std::vector<std::size_t> distinct_seeds(const CellSeeds& cells) {
  std::vector<std::size_t> order(cells.size());
  std::iota(order.begin(), order.end(), 0);
  const auto hash = [&](std::size_t seed) { return cells.seeds[seed].hash; };
  std::sort(order.begin(), order.end(), [&](auto a, auto b) { return precedes(hash(a), hash(b)); });
  order.erase(std::unique(order.begin(), order.end(), [&](auto a, auto b) { return hash(a) == hash(b); }), order.end());
  return order;
}

// So that a faulty device is an error, and not a crash.
void require_in_bounds(const Outcome& outcome, const char* output, std::size_t size, const Plan& plan) {
  const auto require = [](bool holds) {
    if (!holds) throw DeviceFault();
  };
  const auto is_within = [](long long value, long long most) { return value >= 0 && value <= most; };
  require(is_within(outcome.status, kOutOfRange) && is_within(outcome.units, plan.limits.units) &&
          outcome.piece_count >= 0 && outcome.vertex_count >= 0 && is_within(outcome.nodes.offset, size));
  Outcome expected = outcome;
  require(is_within(place_arrays(expected, plan.words, aligned(outcome.nodes.offset)), size));
  require(outcome.nodes.offset == expected.nodes.offset && outcome.state.offset == expected.state.offset &&
          outcome.kept.offset == expected.kept.offset && outcome.pieces.offset == expected.pieces.offset &&
          outcome.vertices.offset == expected.vertices.offset);
  for (int unit = 0; unit < outcome.units; ++unit)
    require(is_within(at(output, outcome.nodes)[unit], plan.node_count - 2));
  for (const Piece *piece = at(output, outcome.pieces), *end = piece + outcome.piece_count; piece != end; ++piece) {
    require(piece->size <= kMostSides && is_within(piece->first_vertex, outcome.vertex_count));
    for (int side = 0; side < piece->size; ++side) require(piece->sides[side] <= outcome.units + kWalls);
    for (int word = outcome.units / kWarp; word < kPlaneWords; ++word)
      require(piece->flips[word] >> std::max(outcome.units - word * kWarp, 0) == 0);
  }
}

}  // namespace

Offload::Offload(const BoxedNet& boxed, const DevicePlan& plan, const CellSeeds& seeds, double cell_size,
                 std::int64_t max_cells)
    : boxed_(boxed),
      plan_(plan),
      grid_(boxed.bounds,
            std::min(cells_across_block(boxed.whole), plan.plan.limits.units / kUnitsPerCell) * cell_size),
      smallest_(smallest_leaf(boxed.bounds, cell_size)),
      max_cells_(max_cells) {
  offer(seeds, nullptr);
}

void Offload::offer(const CellSeeds& seeds, const Leaf* sender) {
  for (std::size_t index = 0; index < seeds.size(); ++index)
    grid_.for_each_block(seeds.seeds[index].region, [&](const BlockKey& key) {
      auto block = blocks_.find(key);
      if (block == blocks_.end()) block = blocks_.emplace(key, Leaf{grid_.box(key), CellSeeds(boxed_.whole)}).first;
      offer(block->second, seeds, index, sender);
    });
}

void Offload::offer(Leaf& leaf, const CellSeeds& seeds, std::size_t index, const Leaf* sender) {
  const CellSeeds::Seed& seed = seeds.seeds[index];
  if (&leaf == sender || !leaf.box.overlaps(seed.region)) return;
  for (Leaf& half : leaf.halves) offer(half, seeds, index, sender);
  if (!leaf.halves.empty() || std::binary_search(leaf.border.begin(), leaf.border.end(), seed.hash, precedes)) return;
  leaf.waiting.add(seeds, index);
  enqueue(leaf);
}

void Offload::enqueue(Leaf& leaf) {
  if (!std::exchange(leaf.is_queued, true)) queue_.push_back(&leaf);
}

void Offload::split(Leaf& leaf) {
  for (const Box& half : leaf.box.halves()) leaf.halves.push_back({half, CellSeeds(boxed_.whole)});
  const CellSeeds waiting = std::exchange(leaf.waiting, CellSeeds(boxed_.whole));
  for (std::size_t index = 0; index < waiting.size(); ++index) offer(leaf, waiting, index, nullptr);
}

bool Offload::start_round(Job& job) {
  if (taken_ != visits_.size() || !batches_.empty()) throw std::logic_error("the round has not ended");
  march_on_host(job);
  end_round();
  // Splitting makes the queue longer.
  for (std::size_t at = 0; at < queue_.size(); ++at) {
    Leaf& leaf = *queue_[at];
    leaf.is_queued = false;
    std::vector<std::size_t> distinct = distinct_seeds(leaf.waiting);
    const bool is_crowded = int(distinct.size()) > plan_.plan.limits.seeds, is_hosted = !leaf.on_host.nodes.empty();
    if (is_crowded && !is_hosted && can_split(leaf))
      split(leaf);
    else
      visits_.push_back(
          {&leaf, std::move(distinct), kFine, is_crowded || is_hosted, {{}, {}, CellSeeds(boxed_.whole), 0}});
  }
  queue_.clear();
  return !visits_.empty();
}

int Offload::take(int most_leaves, long long most_bytes, std::vector<char>& input) {
  std::vector<Visit*> batch;
  long long bytes = 0;
  for (; taken_ < visits_.size() && int(batch.size()) < most_leaves; ++taken_) {
    Visit& visit = visits_[taken_];
    if (visit.is_for_host) continue;
    const long long more = plan_.input_bytes(visit.distinct.size());
    if (bytes + more > most_bytes && !batch.empty()) break;
    bytes += more;
    batch.push_back(&visit);
  }
  if (batch.empty()) return 0;

  input.assign(bytes, 0);
  long long used = aligned(batch.size() * sizeof(LeafTask));
  for (std::size_t index = 0; index < batch.size(); ++index) {
    const Visit& visit = *batch[index];
    const Leaf& leaf = *visit.leaf;
    LeafTask& task = at(input.data(), Part<LeafTask>{0})[index];
    std::copy_n(leaf.box.low.begin(), 3, task.low);
    std::copy_n(leaf.box.high.begin(), 3, task.high);
    std::copy_n(leaf.box.center().begin(), 3, task.center);
    task.seeds = int(visit.distinct.size());
    append(task.seed_hashes, task.seeds, used);
    append(task.seed_states, task.seeds * plan_.plan.words, used);
    append(task.also_kept, plan_.plan.words, used);
    ZobristHash* hash = at(input.data(), task.seed_hashes);
    Word* state = at(input.data(), Part<Word>{task.seed_states.offset});
    for (const std::size_t seed : visit.distinct) {
      *hash++ = leaf.waiting.seeds[seed].hash;
      state = std::copy_n(leaf.waiting.state(seed), leaf.waiting.words, state);
    }
    std::copy(leaf.also_kept.begin(), leaf.also_kept.end(), at(input.data(), Part<Word>{task.also_kept.offset}));
  }
  return int(batches_.emplace_back(std::move(batch)).size());
}

void Offload::digest(Job& job, const char* output, std::size_t size) {
  const std::vector<Visit*> batch = std::move(batches_.at(0));
  batches_.pop_front();
  if (size < kOutcomes + batch.size() * sizeof(Outcome)) throw DeviceFault();
  const Outcome* outcomes = at(output, Part<Outcome>{kOutcomes});
  for_each_task_with(
      job, batch.size(), [&] { return LeafReader(boxed_); },
      [&](LeafReader& reader, std::size_t index) {
        Visit& visit = *batch[index];
        Leaf& leaf = *visit.leaf;
        const Outcome& outcome = outcomes[index];
        require_in_bounds(outcome, output, size, plan_.plan);
        visit.status = outcome.status;
        if (visit.status == kFine) {
          visit.is_for_host = !reader.read(job, leaf.box, outcome, output, visit.result);
        } else if (visit.status == kWrongGuess) {
          const Word* kept = at(output, Part<Word>{outcome.kept.offset});
          const std::vector<Word> before = std::exchange(leaf.also_kept, {kept, kept + leaf.waiting.words});
          if (before == leaf.also_kept) throw DeviceFault();
        } else if (visit.status != kNoSurface) {
          visit.is_for_host = visit.status == kOutOfRange || !can_split(leaf);
        }
      });
  for (std::size_t index = 0; index < batch.size(); ++index) {
    const Visit& visit = *batch[index];
    ++counts_.leaves;
    counts_.too_many_units += visit.status == kTooManyUnits;
    counts_.too_many_pieces += visit.status == kTooManyPieces;
    counts_.wrong_guesses += visit.status == kWrongGuess;
    counts_.pieces += outcomes[index].piece_count;
    counts_.wide_pieces += outcomes[index].wide_pieces;
    counts_.ties += visit.result.ties;
    if (!visit.is_for_host) count_cells(visit);
  }
}

void Offload::count_cells(const Visit& visit) {
  if ((counts_.cells += visit.result.batch.vertices.size()) > max_cells_) throw TooManyCells();
}

void Offload::march_on_host(Job& job) {
  std::vector<Visit*> hosted;
  for (Visit& visit : visits_)
    if (visit.is_for_host) hosted.push_back(&visit);
  if (hosted.empty()) return;
  for_each_task_with(
      job, hosted.size(), [&] { return std::make_unique<BlockVisitor>(boxed_, job, smallest_); },
      [&](const std::unique_ptr<BlockVisitor>& visitor, std::size_t index) {
        Visit& visit = *hosted[index];
        Leaf& leaf = *visit.leaf;
        // Its halves would not know which cells the device has marched.
        if (leaf.on_host.nodes.empty())
          leaf.on_host.nodes.push_back({leaf.box, leaf.border.empty() ? -1 : 0, 0, false, leaf.border});
        visitor->visit(leaf.on_host, leaf.waiting);
        visit.status = kFine;
        visit.result = {visitor->batch(), {}, visitor->leavers(), 0};
      });
  for (const Visit* visit : hosted) {
    ++counts_.host_leaves;
    counts_.host_cells += visit->result.batch.vertices.size();
    count_cells(*visit);
  }
}

void Offload::end_round() {
  for (Visit& visit : visits_) {
    Leaf& leaf = *visit.leaf;
    if (visit.status == kWrongGuess) {
      enqueue(leaf);
    } else if (visit.status == kTooManyUnits || visit.status == kTooManyPieces) {
      split(leaf);
    } else {
      leaf.waiting = CellSeeds(boxed_.whole);
      release(leaf.also_kept);
      leaf.border.insert(leaf.border.end(), visit.result.border.begin(), visit.result.border.end());
      std::sort(leaf.border.begin(), leaf.border.end(), precedes);
      if (!visit.result.batch.vertices.empty()) marched_.batches.push_back(std::move(visit.result.batch));
    }
  }
  for (const Visit& visit : visits_) offer(visit.result.leavers, visit.leaf);
  visits_.clear();
  taken_ = 0;
}

}  // namespace o2m
