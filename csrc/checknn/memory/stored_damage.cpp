// What a Stored does when its tensor may not be as it was.

#include <fmt/format.h>

#include "checknn/memory/edits.h"
#include "checknn/memory/stored.h"
#include "checknn/monitor/monitor.h"

namespace checknn::detail {
namespace {

constexpr std::string_view kEditCure =
    "If you changed it on purpose, call checknn.refresh(model) after the change.";
constexpr std::string_view kSealCure =
    "It is sealed: after a deliberate change, call checknn.refresh(model) or "
    "checknn.unseal(model).";

}  // namespace

Stored::Outcome Stored::examine(const at::Tensor& tensor, const Circumstances& circumstances) {
  const Unobserved unobserved;
  const bool announced = !is_known(tensor);
  Outcome outcome;
  outcome.stale = true;
  if (announced && !sealed_) {
    take(tensor);
    return outcome;
  }
  if (!announced && sums_ && sums_->match(tensor)) {
    return {};
  }

  const Memory memory(tensor);
  recall_checksums(memory);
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
  if (findings.decayed.empty() && (announced || !sums_) && !samples_.any_changed(memory.bytes()) &&
      are_parities_sound()) {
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
  const bool noise = burst && is_noise(*burst);
  const bool too_early = circumstances.before_step ||
                         (circumstances.before_write && burst && burst->changes.size() == 1);
  const bool update = (expects_update_ && !too_early &&
                       could_be_update(memory.values(), burst, {attended_, gradient_is_dense_})) ||
                      (is_buffer_ && has_compiled_ && !(burst && is_lone_flip(*burst, tensor))) ||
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

Report Stored::make_report(Report report, std::string_view advice) const {
  report.stage = Stage::weights;
  report.cause = Cause::memory;
  report.tensor = name_;
  report.message = fmt::format("{} {}", report.message, advice);
  return report;
}

}  // namespace checknn::detail
