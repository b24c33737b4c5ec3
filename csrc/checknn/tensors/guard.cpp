#include "checknn/tensors/guard.h"

#include <ATen/EmptyTensor.h>
#include <c10/core/InferenceMode.h>
#include <fmt/format.h>

#include <random>
#include <unordered_map>

#include "checknn/monitor/errors.h"
#include "checknn/tensors/exposure.h"
#include "checknn/tensors/forks.h"

namespace checknn::detail {
namespace {

// A screen widens at the third clearing within some dozens of calls.
constexpr int kWeightOfClearing = 16;
constexpr int kPatience = 2 * kWeightOfClearing;
constexpr double kHeadroom = 1.5;
constexpr double kNarrowing = 0.9;

struct Handles {
  std::mutex mutex;
  std::unordered_map<int64_t, std::weak_ptr<Guard>> guards;
  // A random start keeps a handle saved by another process from naming one of our layers.
  int64_t next = int64_t{std::random_device()()} << 30;
};

Handles& handles() { return process_wide<Handles>(); }

}  // namespace

void Widening::passed(double worst_ratio) {
  if (recent_clearings_.load(std::memory_order_relaxed) > 0) {
    --recent_clearings_;
  }
  if (const double now = factor(); now > 1) {
    factor_ = std::clamp(std::max(kHeadroom * worst_ratio, kNarrowing * now), 1.0, now);
  }
}

void Widening::cleared(double worst_ratio, double cap) {
  recent_clearings_ = std::min(recent_clearings_ + kWeightOfClearing, 2 * kPatience);
  if (recent_clearings_ > kPatience && std::isfinite(worst_ratio)) {
    factor_ = std::clamp(kHeadroom * worst_ratio, 1.0, cap);
  }
}

Guard::Guard(std::string name, Code code) : code_(code), name_(std::move(name)) {
  weight_ = &slots_.try_emplace("weight", *this, "weight").first->second;
  bias_ = &slots_.try_emplace("bias", *this, "bias").first->second;
  const c10::InferenceMode ordinary_tensors(false);
  handle_ = at::detail::empty_cpu({}, at::kLong);
}

std::shared_ptr<Guard> Guard::make(std::string name, Code code, std::shared_ptr<Monitor> monitor) {
  std::shared_ptr<Guard> guard(new Guard(std::move(name), code));
  guard->set_monitor(std::move(monitor));
  const std::scoped_lock lock(handles().mutex);
  *guard->handle_.mutable_data_ptr<int64_t>() = handles().next;
  handles().guards.emplace(handles().next++, guard);
  return guard;
}

Guard::~Guard() {
  const std::scoped_lock lock(handles().mutex);
  handles().guards.erase(*handle_.const_data_ptr<int64_t>());
}

std::shared_ptr<Guard> Guard::find(const at::Tensor& handle) {
  if (!handle.is_cpu() || handle.scalar_type() != at::kLong || handle.numel() != 1) {
    return nullptr;
  }
  // A function transform may have wrapped it.
  const auto number =
      is_readable(handle) ? *handle.const_data_ptr<int64_t>() : handle.item<int64_t>();
  const std::scoped_lock lock(handles().mutex);
  const auto found = handles().guards.find(number);
  return found == handles().guards.end() ? nullptr : found->second.lock();
}

std::string Guard::name() const {
  const std::scoped_lock lock(mutex_);
  return name_;
}

void Guard::set_name(std::string name) {
  const std::scoped_lock lock(mutex_);
  name_ = std::move(name);
}

int64_t Guard::resume() {
  c10::SmallVector<Stored*, 4> all;
  for_each_slot([&](Slot& slot) { all.push_back(&slot.value); });
  int64_t current = 0;
  for (Stored* stored : all) {
    const at::Tensor tensor = stored->tensor();
    if (tensor.defined() &&
        (!is_private(tensor) || stored->history.update != TensorHistory::Update::none)) {
      stored->forget();
    }
    stored->history.has_rested = true;
    current += tensor.defined() && stored->is_current(tensor) ? 1 : 0;
  }
  is_resting = false;
  return current;
}

std::shared_ptr<Guard> Guard::head() const {
  const std::scoped_lock lock(mutex_);
  return head_.lock();
}

void Guard::set_head(const std::shared_ptr<Guard>& head) {
  const std::scoped_lock lock(mutex_);
  head_ = head;
}

std::shared_ptr<Monitor> Guard::shared_monitor() const {
  const std::scoped_lock lock(mutex_);
  return monitors_.back();
}

void Guard::set_monitor(std::shared_ptr<Monitor> monitor) {
  const std::scoped_lock lock(mutex_);
  std::erase(monitors_, monitor);
  if (is_resting && !monitors_.empty()) {  // Each block may bring a new one.
    monitors_.erase(monitors_.begin(), monitors_.end() - 1);
  }
  monitors_.push_back(monitor ? std::move(monitor) : std::make_shared<Monitor>());
  monitor_ = monitors_.back().get();
}

Slot& Guard::slot(std::string_view name) {
  if (name == "weight" || name == "bias") {
    return name == "weight" ? *weight_ : *bias_;
  }
  const std::scoped_lock lock(mutex_);
  const auto found = slots_.find(name);
  return (found != slots_.end()
              ? found
              : slots_.try_emplace(std::string(name), *this, std::string(name)).first)
      ->second;
}

std::map<std::string, Checksums> Guard::export_seals() {
  std::map<std::string, Checksums> seals;
  for_each_slot([&](Slot& slot) {
    slot.value.with_baseline([&](const Baseline& baseline) {
      if (baseline.is_sealed) {
        seals.emplace(slot.value.name, baseline.checksums);
      }
    });
  });
  return seals;
}

void Guard::import_seals(std::map<std::string, Checksums> seals) {
  for (auto& seal : seals) {
    slot(seal.first).value.with_baseline([&](Baseline& baseline) {
      baseline.checksums = std::move(seal.second);
      baseline.is_sealed = true;
    });
  }
}

void Guard::for_each_slot(c10::function_ref<void(Slot&)> visit) {
  const std::scoped_lock lock(mutex_);
  for (auto& [name, slot] : slots_) {
    visit(slot);
  }
}

void Guard::pass(Place place, const at::Tensor& tensor) const {
  const auto watching = keep_watching(tensor);
  for (const InjectionPoint* point :
       {&injection_point_, &std::as_const(monitor()._injection_point())}) {
    if (point->is_armed()) {
      const std::string layer = name();
      place.layer = layer;
      point->pass(place, tensor);
    }
  }
}

Widening& Guard::widening(Stage stage, bool of_bias) {
  return widenings_.at(of_bias || stage > Stage::weight_grad ? widenings_.size() - 1
                                                             : static_cast<size_t>(stage));
}

bool Guard::record(Report& report, const Evidence& evidence) {
  report.layer = name();
  return monitor()._record(report, evidence);
}

void Guard::resolve(Report& report, const Evidence& evidence) {
  let_through([&] {
    if (record(report, evidence)) {
      environment().raise(report);
    }
  });
}

void Guard::resolve(Stored::Outcome& outcome) {
  if (outcome.rewritten) {
    warn_once(
        "most of a tensor was rewritten without notice (through NumPy, say). This is taken for "
        "a deliberate edit. Call checknn.refresh(model) after such edits, or checknn.seal(model) "
        "to forbid them.");
  }
  if (outcome.report) {
    outcome.is_doubt ? doubt_change(*outcome.report, name()) : resolve(*outcome.report);
  }
}

void Guard::doubt_change(Report& report, std::string_view kind) {
  report.layer = name();
  report.message +=
      " Other code may have its address (NumPy, DLPack or an extension), so the new values stand. "
      "Use strict=True to treat this as a fault.";
  monitor()._doubt(report, std::hash<std::string_view>()(kind));
}

void Guard::skip(std::string_view what) {
  ++counters().unchecked;
  warn_once(fmt::format("cannot check {}. It runs as in PyTorch and counts as unchecked.", what));
}

bool Guard::run_or_skip(std::string_view what, c10::function_ref<void()> check) {
  const auto failure = attempt(check);
  if (failure) {
    skip(fmt::format("{} ({})", what, *failure));
  }
  return !failure;
}

void Guard::warn_once(std::string_view message) {
  if (const auto line =
          warnings_.admit(message, fmt::format("checknn: {}: {}", printable(name()), message))) {
    environment().log(*line);
  }
}

std::vector<std::span<std::byte>> Guard::memory() {
  std::vector<std::span<std::byte>> parts;
  for_each_slot([&](Slot& slot) {
    parts.push_back(
        slot.value.with_baseline([](Baseline& kept) { return kept.checksums.memory(); }));
    std::ranges::copy(slot.value.parities.memory(), std::back_inserter(parts));
  });
  std::erase_if(parts, [](auto part) { return part.empty(); });
  return parts;
}

}  // namespace checknn::detail
