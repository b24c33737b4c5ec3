// What a Stored does when its tensor may not be as it was.

#include <fmt/format.h>

#include "checknn/monitor/errors.h"
#include "checknn/tensors/exposure.h"
#include "checknn/tensors/guard.h"

namespace checknn::detail {
namespace {

constexpr std::string_view kEditCure =
    "If you changed it on purpose, call checknn.refresh(model) after the change.";
constexpr std::string_view kSealCure =
    "It is sealed: after a deliberate change, call checknn.refresh(model) or "
    "checknn.unseal(model).";
constexpr std::string_view kSpoiledCure =
    " But a call that went unchecked may have read the wrong value, so the gradients may be wrong "
    "and the fault is not repaired. Zero them, reload any running statistics, and run the batch "
    "again before you step.";

}  // namespace

Stored::Outcome Stored::examine(const at::Tensor& tensor, const Circumstances& circumstances) {
  const Unobserved unobserved;
  const bool is_announced = !baseline_.is_of(tensor);
  Outcome outcome{.stale = true};
  if (is_announced && !baseline_.is_sealed) {
    take(tensor);
    return outcome;
  }
  const bool has_device_mismatch = !is_announced && baseline_.on_device;
  if (has_device_mismatch && baseline_.on_device->match(tensor)) {
    return {};
  }

  const Memory memory(tensor);
  baseline_.bring_to_host(memory);
  if (std::ssize(memory.bytes()) != baseline_.checksums.bytes()) {
    outcome.report = make_report({.message = printable(name) + " has changed its size or type."},
                                 circumstances, kSealCure);
    return outcome;
  }
  const auto findings = baseline_.checksums.compare(memory.bytes());
  if (!findings.damaged.empty()) {
    return judge(tensor, memory, findings.damaged, circumstances);
  }
  history.reads &= ~TensorHistory::unchecked;  // Whoever read it found it right.
  const bool has_decayed =
      !findings.decayed.empty() || has_device_mismatch ||
      (!is_announced && (baseline_.samples.any_changed(memory.bytes()) || !parities.are_intact()));
  for (const int64_t page : findings.decayed) {
    baseline_.checksums.retake(memory.bytes(), page);
  }
  if (is_announced || has_decayed) {
    baseline_.bind(tensor, memory);
    note_new_baseline(tensor);
  }
  if (!has_decayed) {
    return {};
  }
  outcome.report = make_report(
      {.repaired = true,
       .message = fmt::format("the parities or checksums kept for {} decayed.", printable(name))},
      circumstances, "They have been rebuilt. The values themselves are intact.");
  return outcome;
}

Stored::Outcome Stored::judge(const at::Tensor& tensor, const Memory& memory,
                              const std::vector<int64_t>& damaged,
                              const Circumstances& circumstances) {
  using Verdict = TensorHistory::Verdict;
  const Checksums& checksums = baseline_.checksums;
  const bool is_sweeping = !baseline_.is_sealed && baseline_.samples.most_changed(memory.bytes());
  const auto burst =
      is_sweeping && damaged.size() > 1 ? std::nullopt : memory.solve(checksums, damaged);
  const TensorHistory::Change change{memory, burst, is_sweeping,
                                     !tensor.is_cpu() || is_address_watched(tensor),
                                     guard_.monitor()._has_compiled_code()};
  const Verdict verdict =
      baseline_.is_sealed ? Verdict::fault : history.judge(change, circumstances);
  Report report = memory.report(name, damaged, burst);
  Outcome outcome{.stale = true,
                  .rewritten = verdict == Verdict::rewritten,
                  .is_doubt = verdict == Verdict::unsure && !guard_.monitor().strict()};
  if (outcome.is_doubt) {
    outcome.report = make_report(report, circumstances, "It changed in memory.");
  }
  if (verdict == Verdict::expected || outcome.rewritten || outcome.is_doubt) {
    take(tensor);
    return outcome;
  }

  const bool was_read = (history.reads & TensorHistory::unchecked) != 0;
  const bool has_spoiled = may_have_spoiled_gradients(circumstances);
  std::ignore = attempt([&] {  // The report must go out even if a device has no room for this.
    outcome.restored = burst && guard_.repairs() && memory.restore(*burst, checksums, damaged);
    if (outcome.restored) {
      baseline_.bind(tensor, memory);
    }
  });
  if (outcome.restored) {
    note_new_baseline(tensor);
  }
  std::string advice = "It changed in memory, and has been restored exactly.";
  if (!outcome.restored) {
    advice = fmt::format("It changed in memory. {} Otherwise {}.",
                         baseline_.is_sealed ? kSealCure : kEditCure,
                         burst && !guard_.repairs() ? "use on_mismatch=\"repair\" to restore it"
                                                    : "reload a checkpoint");
  } else if (has_spoiled && burst && !is_like_rounding(memory.values(), *burst)) {
    advice += kSpoiledCure;
  } else {
    report.repaired = true;
    advice += was_read ? " Calls that went unchecked may have read the wrong value." : "";
  }
  outcome.report = make_report(std::move(report), circumstances, advice);
  return outcome;
}

// Restoring the tensor does not undo what was computed from it. Outside of checked scopes and
// inside compiled code we see no reads at all, but a gradient shows that there were some.
bool Stored::may_have_spoiled_gradients(const Circumstances& circumstances) const {
  const bool sees_all_reads = guard_.checks_operators && !guard_.monitor()._has_compiled_code();
  const bool is_training = (history.reads & TensorHistory::for_gradients) != 0 ||
                           history.has_checked_steps || circumstances.has_gradient;
  return (history.reads & TensorHistory::unchecked) != 0
             ? is_training
             : circumstances.has_gradient && history.reads == 0 && !sees_all_reads;
}

Report Stored::make_report(Report report, const Circumstances& circumstances,
                           std::string_view advice) const {
  report.stage = Stage::weights;
  report.cause = Cause::memory;
  report.tensor = name;
  report.operator_name = circumstances.op;
  report.message = fmt::format("{} {}", report.message, advice);
  return report;
}

}  // namespace checknn::detail
