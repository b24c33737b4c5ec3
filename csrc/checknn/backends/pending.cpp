#include "checknn/backends/pending.h"

#include <ATen/ATen.h>
#include <c10/core/StreamGuard.h>
#include <fmt/format.h>
#include <torch/csrc/autograd/engine.h>

#include <charconv>
#include <list>
#include <map>

#include "checknn/backends/arithmetic.h"
#include "checknn/backends/batched_screen.h"
#include "checknn/backends/flat_buffer.h"
#include "checknn/backends/stored.h"
#include "checknn/tensors/exposure.h"
#include "checknn/tensors/forks.h"

namespace checknn::detail {
namespace {

// What a check takes on the host, roughly, so that their number is bounded too.
constexpr int64_t kBytesPerCheck = 4096;

struct Pending {
  PendingCheck check;
  std::list<BatchedScreen> screens;
  c10::Stream stream;
  bool has_tripped = false;

  std::vector<at::Tensor*> tensors() {
    std::vector<at::Tensor*> all;
    const auto address = [](at::Tensor& tensor) { return &tensor; };
    std::ranges::transform(check.kept, std::back_inserter(all), address);
    for (BatchedScreen& screen : screens) {
      std::ranges::transform(screen.tensors(), std::back_inserter(all), address);
    }
    return all;
  }
};

// All of it is guarded by the mutex of Queues.
struct Queue {
  std::list<Pending> checks;
  std::vector<std::pair<Holder, c10::Stream>> stored;
  std::unordered_set<const Stored*> listed;
  std::unordered_map<const c10::StorageImpl*, std::vector<at::Tensor*>> by_storage;
  int64_t bytes = 0;
  // Its thread or its backward pass holds this. Once that has ended, anyone may flush the queue.
  std::weak_ptr<void> owner;

  void keep(at::Tensor& tensor) {
    tensor = tensor_over(tensor.storage(), tensor.scalar_type(), tensor.sizes(), tensor.strides(),
                         tensor.storage_offset());  // Autograd counts a gradient's owners.
    auto& sharers = by_storage[storage_of(tensor)];
    if (sharers.empty() && !is_held(tensor)) {
      bytes += static_cast<int64_t>(storage_of(tensor)->nbytes());  // A view keeps all of it alive.
    }
    sharers.push_back(&tensor);
  }

  void keep(Pending& pending) {
    bytes += kBytesPerCheck;
    for (const BatchedScreen& screen : pending.screens) {
      bytes += screen.bytes();
    }
    for (at::Tensor* tensor : pending.tensors()) {
      keep(*tensor);
    }
  }

  void copy_before_write(const at::Tensor& target);
  // Takes out the checks that keep any of this storage.
  std::list<Pending> take_checks_of(const at::Tensor& target);
};

struct Queues {
  std::mutex mutex;
  // By the number of a backward pass, or by a negative one for a thread.
  std::map<int64_t, std::shared_ptr<Queue>> by_owner;
};

std::atomic<bool> any_pending = false;

void Queue::copy_before_write(const at::Tensor& target) {
  const auto found = by_storage.find(storage_of(target));
  if (found == by_storage.end()) {
    return;
  }
  auto& sharers = found->second;
  const auto doomed = std::ranges::partition(
      sharers, [&](const at::Tensor* kept) { return !span_of(*kept).meets(span_of(target)); });
  if (doomed.empty()) {
    return;
  }
  Span all = span_of(*doomed.front());
  for (const at::Tensor* kept : doomed) {
    all = {std::min(all.begin, span_of(*kept).begin), std::max(all.end, span_of(*kept).end)};
  }
  const at::Tensor copy =
      copy_on(target.device(),
              tensor_over(target.storage(), at::kByte, {all.end - all.begin}, {1}, all.begin));
  const int64_t shift = all.begin - copy.storage_offset();
  for (at::Tensor* kept : doomed) {
    *kept = tensor_over(copy.storage(), kept->scalar_type(), kept->sizes(), kept->strides(),
                        kept->storage_offset() - shift / kept->element_size());
  }
  bytes += copy.numel();
  sharers.erase(doomed.begin(), doomed.end());
}

std::list<Pending> Queue::take_checks_of(const at::Tensor& target) {
  const auto is_its = [&](const at::Tensor* kept) { return kept->is_alias_of(target); };
  std::list<Pending> taken;
  by_storage.clear();
  bytes = 0;
  for (auto next = checks.begin(); next != checks.end();) {
    const auto each = next++;
    std::ranges::any_of(each->tensors(), is_its) ? taken.splice(taken.end(), checks, each)
                                                 : keep(*each);
  }
  return taken;
}

// Marks the checks that have tripped on one stream, and adds the stored tensors that have.
void read_status(Queue& queue, c10::Stream stream, std::vector<Holder>& suspects) {
  const c10::StreamGuard on_its_stream(stream);
  std::vector<Holder> holders;
  for (const auto& [holder, its_stream] : queue.stored) {
    if (its_stream == stream) {
      holders.push_back(holder);
    }
  }
  StoredClaims stored = screen_stored(holders);
  std::ranges::copy(stored.suspects, std::back_inserter(suspects));

  std::map<std::string_view, std::vector<std::pair<Pending*, const BatchedScreen*>>> groups;
  for (Pending& pending : queue.checks) {
    for (const BatchedScreen& screen : pending.screens) {
      if (pending.stream == stream) {
        groups[screen.key()].emplace_back(&pending, &screen);
      }
    }
  }
  std::vector<Residual> residuals = std::move(stored.residuals);
  std::vector<Pending*> screened;
  for (const auto& [key, members] : groups) {
    std::vector<const BatchedScreen*> alike;
    for (const auto& [pending, screen] : members) {
      screened.push_back(pending);
      alike.push_back(screen);
      if (key.empty() || screen == members.back().second ||
          std::ssize(alike) * screen->bytes() >= kMostFlatBytes) {
        residuals.push_back(BatchedScreen::residual_of(std::exchange(alike, {})));
      }
    }
  }

  const std::vector<Status> statuses = statuses_of(residuals);
  auto status = statuses.begin();
  for (const Holder& holder : stored.holders) {
    suspects.insert(suspects.end(), status++->has_tripped ? 1 : 0, holder);
  }
  for (Pending* pending : screened) {
    pending->has_tripped = pending->has_tripped || status->has_tripped;
    pending->check.guard->counters().unchecked += status++->unjudged;
  }
}

void count_as_unchecked(Guard& guard, const TensorVector& read, const std::string& reason) {
  note_unchecked_reads(read);
  guard.skip("some work on a device (" + reason + ")");
}

void count_as_unchecked(const Queue& queue, c10::Stream stream, const std::string& reason) {
  for (const Pending& pending : queue.checks) {
    pending.stream == stream ? count_as_unchecked(*pending.check.guard, pending.check.kept, reason)
                             : void();
  }
  for (const auto& [holder, its_stream] : queue.stored) {
    its_stream == stream ? count_as_unchecked(*holder.guard, {holder.whole}, reason) : void();
  }
}

void confirm(const Pending& pending, bool is_late) {
  const c10::StreamGuard on_its_stream(pending.stream);
  if (!is_late || (std::ranges::all_of(pending.check.kept, is_readable) &&
                   std::ranges::all_of(pending.screens, &BatchedScreen::is_unchanged))) {
    pending.check.confirm(pending.check.kept, is_late);
  } else {
    pending.check.guard->skip(
        "a suspect result whose tensors were then changed or freed behind ATen's back");
  }
}

std::vector<c10::Stream> streams_of(const Queue& queue) {
  std::unordered_set<c10::Stream> streams;
  for (const Pending& pending : queue.checks) {
    streams.insert(pending.stream);
  }
  for (const auto& [holder, stream] : queue.stored) {
    streams.insert(stream);
  }
  return {streams.begin(), streams.end()};
}

// `latest` is a check that the program has not gone on from, if there is one.
void flush(const std::shared_ptr<Queue>& open, const Pending* latest, bool before_step) {
  auto& all = process_wide<Queues>();
  std::unique_lock lock(all.mutex);
  const auto streams = streams_of(*open);
  if (std::ranges::any_of(streams, [](c10::Stream s) { return is_capturing(s.device()); })) {
    return;
  }
  Queue queue = std::exchange(*open, {});
  std::erase_if(all.by_owner, [&](const auto& entry) { return entry.second == open; });
  any_pending = !all.by_owner.empty();
  lock.unlock();

  const Unobserved unobserved;
  std::vector<Holder> suspects;
  for (const c10::Stream stream : streams) {
    if (const auto failure = attempt([&] { read_status(queue, stream, suspects); })) {
      count_as_unchecked(queue, stream, *failure);
    }
  }
  std::vector<std::function<void()>> verdicts;
  verdicts.reserve(suspects.size() + queue.checks.size());
  for (const Holder& holder : suspects) {
    verdicts.emplace_back([&] {
      if (!holder.guard->run_or_skip("a suspect weight", [&] { examine(holder, before_step); })) {
        note_unchecked_reads({holder.whole});
      }
    });
  }
  for (const Pending& pending : queue.checks) {
    if (pending.has_tripped) {
      verdicts.emplace_back([&] {
        pending.check.guard->run_or_skip("a suspect result",
                                         [&] { confirm(pending, /*is_late=*/&pending != latest); });
      });
    }
  }
  do_all(verdicts);
}

// The running backward pass, or else this thread.
int64_t own_number() {
  static std::atomic<int64_t> threads = 0;
  thread_local const int64_t of_thread = --threads;
  const int pass = torch::autograd::get_current_graph_task_id();
  return pass >= 0 ? pass : of_thread;
}

// Expects the lock to be held.
std::shared_ptr<Queue> own_queue(Queues& all) {
  any_pending = true;
  std::shared_ptr<Queue>& queue = all.by_owner[own_number()];
  if (!queue) {
    thread_local const auto this_thread = std::make_shared<bool>();
    const auto owner = own_number() < 0 ? this_thread : std::make_shared<bool>();
    queue = std::make_shared<Queue>();
    queue->owner = owner;
    if (own_number() >= 0) {  // A pass that fails drops this unrun.
      torch::autograd::Engine::get_default_engine().queue_callback(
          [queue = queue, owner] { flush(queue, nullptr, /*before_step=*/false); });
    }
  }
  return queue;
}

void drop_checks_of(const at::Tensor& target, const std::string& reason) {
  std::list<Pending> dropped;
  auto& all = process_wide<Queues>();
  std::unique_lock lock(all.mutex);
  for (const auto& [number, queue] : all.by_owner) {
    if (queue->by_storage.contains(storage_of(target))) {
      dropped.splice(dropped.end(), queue->take_checks_of(target));
    }
  }
  lock.unlock();
  for (const Pending& pending : dropped) {
    count_as_unchecked(*pending.check.guard, pending.check.kept, reason);
  }
}

int64_t first_most_kept_bytes() {
  int64_t mebibytes = 1024;
  if (const char* given = std::getenv("CHECKNN_KEPT_MIB")) {
    const std::string_view text(given);
    const auto [end, error] = std::from_chars(text.begin(), text.end(), mebibytes);
    TORCH_CHECK_VALUE(
        error == std::errc() && end == text.end() && mebibytes >= 0 &&
            mebibytes < (int64_t{1} << 40),
        "checknn: CHECKNN_KEPT_MIB must be a whole number of MiB, such as 1024, but is '",
        printable(text), "'");
  }
  return mebibytes << 20;
}

}  // namespace

void note_unchecked_reads(const TensorVector& tensors) {
  for (const at::Tensor& tensor : tensors) {
    for (const Holder& holder : holders_of(tensor)) {
      holder.stored->history.note_read(/*is_checked=*/false, /*makes_gradients=*/false);
    }
  }
}

void enqueue(PendingCheck check) {
  const c10::Stream stream = current_stream(check.screens.front().tensors.front().device());
  std::list<BatchedScreen> screens;
  for (Screen& screen : std::exchange(check.screens, {})) {
    screens.emplace_back(std::move(screen));
  }
  check.guard->counters().checks += std::ssize(screens);
  const bool repairs = check.guard->repairs();

  auto& all = process_wide<Queues>();
  std::unique_lock lock(all.mutex);
  const auto queue = own_queue(all);
  Pending& pending = queue->checks.emplace_back(std::move(check), std::move(screens), stream);
  queue->keep(pending);
  const bool is_full = queue->bytes > most_kept_bytes();
  lock.unlock();
  if (repairs || is_full) {
    flush(queue, &pending, /*before_step=*/false);
  }
}

void enqueue(const Holder& holder) {
  if (holder.whole.numel() == 0 || is_capturing(holder.whole.device())) {
    return;
  }
  auto& all = process_wide<Queues>();
  const std::scoped_lock lock(all.mutex);
  if (const auto queue = own_queue(all); queue->listed.insert(holder.stored).second) {
    queue->stored.emplace_back(holder, current_stream(holder.whole.device()));
  }
}

void Backend::synchronize(bool before_step) {
  if (!has_pending_checks()) {
    return;
  }
  auto& all = process_wide<Queues>();
  std::unique_lock lock(all.mutex);
  std::vector<std::function<void()>> flushes;
  for (const auto& [number, queue] : all.by_owner) {
    if (number == own_number() || queue->owner.expired()) {
      flushes.emplace_back([own = queue, before_step] { flush(own, nullptr, before_step); });
    }
  }
  lock.unlock();
  do_all(flushes);
}

bool Backend::has_pending_checks() { return any_pending.load(std::memory_order_relaxed); }

void Backend::before_write(const at::Tensor& target) {
  if (detail::is_capturing(target.device())) {
    return;
  }
  const Unobserved unobserved;
  const auto watching = keep_watching(target);
  const auto failure = attempt([&] {
    auto& all = process_wide<Queues>();
    const std::scoped_lock lock(all.mutex);
    for (const auto& [number, queue] : all.by_owner) {
      queue->copy_before_write(target);
    }
  });
  if (failure) {  // There is no room for a copy, so the verdicts are due now.
    synchronize();
    drop_checks_of(target, *failure);
  }
}

void Backend::before_copy_to_host(const at::Tensor& source, bool is_non_blocking) {
  if (!source.is_cpu() && (!is_non_blocking || is_held(source))) {
    synchronize();
  }
}

std::atomic<int64_t>& most_kept_bytes() {
  static std::atomic<int64_t> bytes = first_most_kept_bytes();
  return bytes;
}

}  // namespace checknn::detail
