#include "checknn/memory/stored.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "checknn/memory/edits.h"
#include "checknn/monitor/monitor.h"

namespace checknn::detail {
namespace {

constexpr size_t kMostEncodings = 12;
constexpr std::string_view kEditCure =
    "If you changed it on purpose, call checknn.refresh(model) after the change.";
constexpr std::string_view kSealCure =
    "It is sealed: after a deliberate change, call checknn.refresh(model) or "
    "checknn.unseal(model).";

uint64_t hash_of_parities(Encoding& encoding) {
  uint64_t hash = 0;
  for (const auto part : encoding.memory()) {
    hash += hash_of(Bytes(part));
  }
  return hash;
}

}  // namespace

Stored::Key::Key(const at::Tensor& part, Arrangement arrangement, const Code& code)
    : arrangement(arrangement), code(code), geometry{part.storage_offset(), part.numel()} {
  if (part.dim() > 0) {
    geometry[2] = part.sizes().front();
    geometry[3] = part.strides().front();
    geometry[4] = part.strides().back();
  }
}

void Stored::bind(const at::Tensor& tensor, const Memory& memory) {
  identity_.emplace(tensor);
  samples_.take(memory.bytes(), tensor.element_size());
  kept_.clear();
}

void Stored::take(const at::Tensor& tensor) {
  const Memory memory(tensor);
  checksums_.take(memory.bytes());
  bind(tensor, memory);
  expects_update_ = false;
}

void Stored::adopt(const at::Tensor& tensor) {
  const std::scoped_lock lock(mutex_);
  take(tensor);
  just_taken_ = false;
}

Stored::Outcome Stored::follow(const at::Tensor& tensor, const Circumstances& circumstances) {
  const std::scoped_lock lock(mutex_);
  just_taken_ = false;
  const bool announced = !identity_ || !identity_->is(tensor);
  // Sampling another device would stall it on every call. There the screen notices changes.
  if (!announced && !(tensor.is_cpu() && samples_.any_changed(Memory(tensor).bytes()))) {
    return {};
  }
  just_taken_ = announced && !sealed_;
  return examine(tensor, circumstances);
}

Stored::Outcome Stored::audit(const at::Tensor& tensor, const Circumstances& circumstances) {
  const std::scoped_lock lock(mutex_);
  just_taken_ = false;
  return examine(tensor, circumstances);
}

Stored::Outcome Stored::examine(const at::Tensor& tensor, const Circumstances& circumstances) {
  const Unobserved unobserved;
  const bool announced = !identity_ || !identity_->is(tensor);
  Outcome outcome;
  outcome.stale = true;
  if (announced && !sealed_) {
    take(tensor);
    return outcome;
  }

  const Memory memory(tensor);
  if (std::ssize(memory.bytes()) != checksums_.bytes()) {
    outcome.report =
        make_report({.message = printable(name_) + " has changed its size or type."}, kSealCure);
    return outcome;
  }
  const auto findings = checksums_.compare(memory.bytes());
  if (!findings.damaged.empty()) {
    return judge(tensor, memory, findings.damaged, circumstances);
  }
  if (announced) {
    bind(tensor, memory);
  }
  if (findings.decayed.empty() && !samples_.any_changed(memory.bytes()) && are_parities_sound()) {
    return {};
  }
  for (const int64_t page : findings.decayed) {
    checksums_.retake(memory.bytes(), page);
  }
  bind(tensor, memory);
  outcome.report = make_report(
      {.repaired = true,
       .message = fmt::format("the parities or checksums kept for {} decayed.", printable(name_))},
      "They have been rebuilt. The values themselves are intact.");
  return outcome;
}

// Edit or fault?
Stored::Outcome Stored::judge(const at::Tensor& tensor, const Memory& memory,
                              const std::vector<int64_t>& damaged,
                              const Circumstances& circumstances) {
  Outcome outcome;
  outcome.stale = true;
  const bool sweeping = !sealed_ && samples_.most_changed(memory.bytes());
  const auto burst =
      sweeping && damaged.size() > 1 ? std::nullopt : memory.solve(checksums_, damaged);
  const bool noise = burst && is_noise(*burst, name_);
  const bool update = (expects_update_ && !circumstances.before_step &&
                       could_be_update(tensor, burst, {attended_, gradient_is_dense_})) ||
                      environment().is_nudging();
  if (!sealed_ && (update || (sweeping && !noise) || circumstances.sibling_rewritten)) {
    outcome.rewritten = !update;
    take(tensor);
    return outcome;
  }

  Report report = memory.report(name_, damaged, burst);
  if (burst && circumstances.repair) {
    memory.apply(burst->flips);
    report.repaired = checksums_.compare(Memory(tensor).bytes()).damaged.empty();
    if (report.repaired) {
      bind(tensor, memory);
    } else {
      memory.apply(burst->flips);
    }
  }
  outcome.restored = report.repaired;
  std::string advice = "It changed in memory, and has been restored exactly.";
  if (!report.repaired) {
    advice =
        fmt::format("It changed in memory. {} Otherwise {}.", sealed_ ? kSealCure : kEditCure,
                    burst ? "use on_mismatch=\"repair\" to restore it" : "reload a checkpoint");
  }
  outcome.report = make_report(std::move(report), advice);
  return outcome;
}

bool Stored::are_parities_sound() {
  return std::ranges::all_of(
      kept_, [](const Kept& kept) { return kept.hash == hash_of_parities(*kept.encoding); });
}

Report Stored::make_report(Report report, std::string_view advice) const {
  report.stage = Stage::weights;
  report.cause = Cause::memory;
  report.tensor = name_;
  report.message = fmt::format("{} {}", report.message, advice);
  return report;
}

Stored::Outcome Stored::scrub(const at::Tensor& tensor, const Circumstances& circumstances,
                              int64_t& budget) {
  const std::scoped_lock lock(mutex_);
  just_taken_ = false;
  const int64_t pages = divide_up(static_cast<int64_t>(tensor.nbytes()), kPageBytes);
  const int64_t first = std::min(next_page_, pages);
  const int64_t end = first + std::min(pages - first, std::max<int64_t>(budget / kPageBytes, 1));
  budget -= std::min((end - first) * kPageBytes, static_cast<int64_t>(tensor.nbytes()));
  next_page_ = end == pages ? std::numeric_limits<int64_t>::max() : end;
  if (identity_ && identity_->is(tensor)) {
    const Memory memory(tensor);
    if (checksums_.compare(memory.bytes(), first, end).empty() &&
        (end < pages || (!samples_.any_changed(memory.bytes()) && are_parities_sound()))) {
      return {};
    }
  }
  return examine(tensor, circumstances);
}

bool Stored::is_scrubbed() const {
  const std::scoped_lock lock(mutex_);
  return next_page_ == std::numeric_limits<int64_t>::max();
}

void Stored::restart_scrub() {
  const std::scoped_lock lock(mutex_);
  next_page_ = 0;
}

bool Stored::is_current(const at::Tensor& tensor) const {
  const std::scoped_lock lock(mutex_);
  return identity_ && identity_->is(tensor);
}

bool Stored::may_follow(const at::Tensor& tensor) const {
  const std::scoped_lock lock(mutex_);
  return !identity_ || identity_->is_object(tensor);
}

bool Stored::has_same_values(const at::Tensor& tensor) const {
  const std::scoped_lock lock(mutex_);
  const Memory memory(tensor);
  return std::ssize(memory.bytes()) == checksums_.bytes() &&
         !samples_.any_changed(memory.bytes()) &&
         checksums_.compare(memory.bytes()).damaged.empty();
}

std::shared_ptr<const Encoding> Stored::keep(const Key& key, const at::Tensor& tensor,
                                             const Matrices& matrices, Hasher* hasher) {
  auto encoding = std::make_shared<Encoding>(encode(matrices, key.code, hasher));
  if (key.arrangement != Arrangement::rows) {
    encoding->norms.reset();  // Only the update check reads them.
  }
  if (kept_.size() == kMostEncodings) {
    kept_.erase(kept_.begin());
  }
  kept_.push_back({key, encoding, hash_of_parities(*encoding), matrices.shape_in(tensor)});
  return encoding;
}

std::shared_ptr<const Encoding> Stored::encoding(const at::Tensor& tensor, const at::Tensor& part,
                                                 Arrangement arrangement, const Code& code,
                                                 MakeMatrices make) {
  const Key key(part, arrangement, code);
  const std::scoped_lock lock(mutex_);
  if (!identity_ || !identity_->is(tensor)) {
    return std::make_shared<Encoding>(encode(make(), code));
  }
  if (const auto kept = std::ranges::find(kept_, key, &Kept::key); kept != kept_.end()) {
    return kept->encoding;
  }
  // Encode first and verify afterwards, so that no change can slip in between.
  auto encoding = keep(key, tensor, make());
  if (!std::exchange(just_taken_, false) &&
      !checksums_.compare(Memory(tensor).bytes()).damaged.empty()) {
    kept_.pop_back();
    return nullptr;
  }
  return encoding;
}

std::shared_ptr<const Encoding> Stored::adopt_and_encode(const at::Tensor& tensor, const Code& code,
                                                         MakeMatrices make) {
  const std::scoped_lock lock(mutex_);
  const auto in_use =
      identity_ && identity_->is_memory_of(tensor) ? std::move(kept_) : std::vector<Kept>();
  const Key key(tensor, Arrangement::rows, code);
  const Memory memory(tensor);
  Hasher hasher(checksums_, memory.bytes());
  bind(tensor, memory);
  auto encoding = keep(key, tensor, make(), &hasher);
  hasher.finish();
  expects_update_ = just_taken_ = false;

  // Made now, they find the tensor in the cache, and need no pass of their own to verify it.
  for (const Kept& kept : in_use) {
    if (kept.shape && kept.key != key && kept.key.code == code) {
      keep(kept.key, tensor, Matrices::of(tensor, *kept.shape));
    }
  }
  return encoding;
}

void Stored::expect_update(const at::Tensor& gradient) {
  Samples samples;
  if (!attended_ && gradient.defined() && gradient.is_cpu() && is_checkable(gradient)) {
    samples.take(Memory(gradient).bytes(), gradient.element_size());
  }
  const std::scoped_lock lock(mutex_);
  gradient_is_dense_ = samples.has_witnesses();
  expects_update_ = true;
}

void Stored::seal(const at::Tensor& tensor) {
  const std::scoped_lock lock(mutex_);
  if (!sealed_ && (!identity_ || !identity_->is(tensor))) {
    take(tensor);
  }
  sealed_ = true;
  expects_update_ = false;
}

void Stored::unseal() {
  const std::scoped_lock lock(mutex_);
  sealed_ = false;
}

bool Stored::is_sealed() const {
  const std::scoped_lock lock(mutex_);
  return sealed_;
}

std::optional<Checksums> Stored::export_seal() const {
  const std::scoped_lock lock(mutex_);
  return sealed_ ? std::optional(checksums_) : std::nullopt;
}

void Stored::import_seal(Checksums checksums) {
  const std::scoped_lock lock(mutex_);
  checksums_ = std::move(checksums);
  identity_.reset();
  sealed_ = true;
}

std::vector<std::span<std::byte>> Stored::memory() {
  const std::scoped_lock lock(mutex_);
  std::vector<std::span<std::byte>> parts{checksums_.memory()};
  for (const Kept& kept : kept_) {
    std::ranges::copy(kept.encoding->memory(), std::back_inserter(parts));
  }
  return parts;
}

}  // namespace checknn::detail
