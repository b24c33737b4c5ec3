#include "checknn/tensors/table.h"

#include <deque>
#include <unordered_map>

#include "checknn/tensors/exposure.h"
#include "checknn/tensors/forks.h"
#include "checknn/tensors/guard.h"

namespace checknn::detail {
namespace {

struct Listed {
  const Listing* listing;
  std::weak_ptr<Guard> guard;
  Stored* stored;
  Span span;
};

struct Entry {
  // Holding the storage weakly keeps its address from being used again.
  c10::weak_intrusive_ptr<c10::StorageImpl> storage;
  c10::SmallVector<Listed, 1> stored = {};
  SharedResult result = nullptr;
  SharedResult device_result = nullptr;
  bool is_lent = false;
  bool will_be_swept = false;
};

// How many entries have each hash of an address.
std::atomic<uint32_t>& entries_like(const c10::StorageImpl* storage) {
  constexpr int kBits = 16;
  constexpr uint64_t kScatter = 0x9e3779b97f4a7c15;
  static std::array<std::atomic<uint32_t>, 1 << kBits> counts;
  return counts[reinterpret_cast<uintptr_t>(storage) * kScatter >> (64 - kBits)];
}

struct Table {
  std::mutex mutex;
  std::unordered_map<const c10::StorageImpl*, Entry> entries;
  std::deque<c10::weak_intrusive_ptr<c10::StorageImpl>> to_sweep;  // Those that have had a result.

  Entry* find(const at::Tensor& tensor) {
    const auto found = entries.find(storage_of(tensor));
    return found == entries.end() ? nullptr : &found->second;
  }

  Entry& find_or_add(const at::Tensor& tensor) {
    if (Entry* entry = find(tensor)) {
      return *entry;
    }
    ++entries_like(storage_of(tensor));
    return entries.emplace(storage_of(tensor), Entry{tensor.storage().getWeakStorageImpl()})
        .first->second;
  }

  // Each new result pays for looking at a few old ones, so the dead never far outnumber the living.
  void sweep_later(Entry& entry) {
    constexpr size_t kAtOnce = 3;
    if (std::exchange(entry.will_be_swept, true)) {
      return;
    }
    for (size_t left = std::min(kAtOnce, to_sweep.size()); left > 0; --left) {
      auto storage = std::move(to_sweep.front());
      to_sweep.pop_front();
      if (!storage.expired()) {
        to_sweep.push_back(std::move(storage));
      } else if (const auto found = entries.find(storage._unsafe_get_target());
                 found != entries.end() && found->second.stored.empty()) {
        --entries_like(found->first);
        entries.erase(found);
      }
    }
    to_sweep.push_back(entry.storage);
  }
};

Table& table() { return process_wide<Table>(); }

std::atomic<bool> any_device_result = false;

bool is_of_storage(const SharedResult& result, const at::Tensor& tensor) {
  const Bytes now = bytes_of_storage(tensor);
  return result && result->data.data() == now.data() && result->data.size() == now.size();
}

}  // namespace

Bytes bytes_of_storage(const at::Tensor& tensor) {
  return {static_cast<const std::byte*>(storage_of(tensor)->data()), storage_of(tensor)->nbytes()};
}

bool may_be_followed(const at::Tensor& tensor) {
  const c10::StorageImpl* storage = storage_of(tensor);
  return storage != nullptr && entries_like(storage).load(std::memory_order_relaxed) > 0;
}

bool is_followed(const at::Tensor& tensor) {
  if (!may_be_followed(tensor)) {
    return false;
  }
  const std::scoped_lock lock(table().mutex);
  return table().find(tensor) != nullptr;
}

bool is_held(const at::Tensor& part, const Stored* by) {
  if (!may_be_followed(part) || !is_readable(part)) {
    return false;
  }
  const Span span = span_of(part);
  const std::scoped_lock lock(table().mutex);
  const Entry* entry = table().find(part);
  return entry != nullptr && std::ranges::any_of(entry->stored, [&](const Listed& listed) {
           return (by == nullptr || listed.stored == by) && listed.span.holds(span);
         });
}

c10::SmallVector<Holder, 1> holders_of(const at::Tensor& part, bool with_resting) {
  c10::SmallVector<Holder, 1> holders;
  if (!may_be_followed(part)) {
    return holders;
  }
  std::unique_lock lock(table().mutex);
  const Entry* entry = table().find(part);
  if (entry == nullptr || entry->stored.empty() || !is_readable(part)) {
    return holders;
  }
  const Span span = span_of(part);
  for (const Listed& listed : entry->stored) {
    if (listed.span.meets(span)) {
      holders.push_back({listed.guard.lock(), listed.stored, {}});
    }
  }
  lock.unlock();
  for (Holder& holder : holders) {
    holder.whole = holder.guard && (with_resting || !holder.guard->is_resting)
                       ? holder.stored->tensor()
                       : at::Tensor();
  }
  const auto gone = std::ranges::remove_if(holders, [&](const Holder& holder) {
    return !holder.whole.defined() || storage_of(holder.whole) != storage_of(part);
  });
  holders.erase(gone.begin(), gone.end());
  return holders;
}

std::vector<Holder> all_holders() {
  std::vector<Holder> holders;
  const std::scoped_lock lock(table().mutex);
  for (const auto& [storage, entry] : table().entries) {
    for (const Listed& listed : entry.stored) {
      holders.push_back({listed.guard.lock(), listed.stored, {}});
    }
  }
  return holders;
}

void Listing::place(Guard& guard, Stored& stored, const at::Tensor& tensor) {
  if (storage_ == storage_of(tensor) && span_ == span_of(tensor)) {
    return;
  }
  withdraw();
  storage_ = storage_of(tensor);
  span_ = span_of(tensor);
  watch_address(tensor);
  const std::scoped_lock lock(table().mutex);
  Entry& entry = table().find_or_add(tensor);
  entry.stored.push_back({this, guard.weak_from_this(), &stored, span_});
  entry.result = entry.device_result = nullptr;
}

void Listing::withdraw() {
  if (storage_ == nullptr) {
    return;
  }
  const std::scoped_lock lock(table().mutex);
  auto& neighbours = table().entries.at(storage_).stored;
  neighbours.erase(std::ranges::find(neighbours, this, &Listed::listing));
  if (neighbours.empty()) {
    --entries_like(storage_);
    table().entries.erase(storage_);
  }
  storage_ = nullptr;
}

std::unique_lock<std::mutex> lock_results() { return std::unique_lock(table().mutex); }

int64_t note_lent(const c10::StorageImpl* storage) {
  const auto lock = lock_results();
  const auto found = table().entries.find(storage);
  if (found == table().entries.end()) {
    return 0;
  }
  found->second.is_lent = true;
  const SharedResult& result = found->second.result;
  return result && result->writes == 0
             ? static_cast<int64_t>(result->data.size() / c10::elementSize(result->dtype))
             : 0;
}

bool is_lent(const c10::StorageImpl* storage) {
  const auto found = table().entries.find(storage);
  return found != table().entries.end() && found->second.is_lent;
}

SharedResult find_result(const at::Tensor& tensor) {
  if (!may_be_followed(tensor)) {
    return nullptr;
  }
  const auto lock = lock_results();
  const Entry* entry = table().find(tensor);
  return entry != nullptr && is_of_storage(entry->result, tensor) ? entry->result : nullptr;
}

SharedResult find_or_add_result(const at::Tensor& tensor, bool is_known_from_start) {
  const auto lock = lock_results();
  Entry& entry = table().find_or_add(tensor);
  if (!entry.stored.empty() || is_of_storage(entry.result, tensor)) {
    return entry.result;
  }
  table().sweep_later(entry);
  entry.result = std::make_shared<ResultChecksums>(bytes_of_storage(tensor), is_known_from_start);
  entry.result->checksums.resize(std::ssize(entry.result->data));
  entry.result->is_taken.resize(entry.result->checksums.pages());
  return entry.result;
}

SharedResult find_device_result(const at::Tensor& tensor) {
  if (!any_device_result.load(std::memory_order_relaxed) || !may_be_followed(tensor)) {
    return nullptr;
  }
  const auto lock = lock_results();
  const Entry* entry = table().find(tensor);
  return entry != nullptr && is_of_storage(entry->device_result, tensor) ? entry->device_result
                                                                         : nullptr;
}

void set_device_result(const at::Tensor& tensor, SharedResult result) {
  any_device_result = true;
  const auto lock = lock_results();
  if (Entry& entry = table().find_or_add(tensor); entry.stored.empty()) {
    table().sweep_later(entry);
    entry.device_result.swap(result);
  }
}

}  // namespace checknn::detail
