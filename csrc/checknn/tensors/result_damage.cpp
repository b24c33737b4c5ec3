#include "checknn/tensors/result_damage.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "checknn/monitor/errors.h"
#include "checknn/tensors/guard.h"

namespace checknn::detail {
namespace {

// The pages that are wrong, unless some operator on another thread is writing them.
std::vector<int64_t> damaged_among(const ResultChecksums& result, const Hasher::Pages& pages) {
  auto lock = lock_results();
  const int64_t writes = result.writes;
  const auto is_taken = result.is_taken;
  lock.unlock();
  auto damaged =
      result.checksums.compare(result.data, pages.first, pages.first + std::ssize(pages.chosen))
          .damaged;
  lock.lock();
  std::erase_if(damaged, [&](int64_t page) {
    return result.writes != writes || !is_taken[page] || !pages.chosen[page - pages.first];
  });
  return damaged;
}

at::Tensor storage_as_vector(const at::Tensor& operand) {
  const auto bytes = static_cast<int64_t>(storage_of(operand)->nbytes());
  const auto dtype =
      bytes % operand.element_size() == 0 ? c10::toUnderlying(operand.scalar_type()) : at::kByte;
  return tensor_over(operand.storage(), dtype,
                     {bytes / static_cast<int64_t>(c10::elementSize(dtype))}, {1}, 0);
}

// Who wrote the result, and who read it at which stage.
void add_whereabouts(Report& report, const ResultChecksums& result, const Reader& reader) {
  auto lock = lock_results();
  const std::shared_ptr<Guard> writer = result.guard.lock();
  lock.unlock();
  const Stage stage = reader.saved_name(result).empty() ? reader.stage : Stage::saved_input;
  report.stage = reader.gradient.empty() ? stage : Stage::update;
  report.operator_name = reader.op;
  report.message += fmt::format(" It changed in memory after {} {} it{}{}, and before {} read it.",
                                result.op, result.was_only_read ? "read" : "wrote",
                                writer ? " in " : "", writer ? printable(writer->name()) : "",
                                reader.op.empty() ? "the step" : reader.op);
}

void accept_pages(ResultChecksums& result, const std::vector<int64_t>& pages) {
  const auto lock = lock_results();
  for (const int64_t page : pages) {
    result.is_taken[page] = false;
  }
  result.parities = {};
}

}  // namespace

at::Tensor Reader::view_of(const at::Tensor& operand) const {
  if (layer_sizes.empty() || c10::multiply_integers(layer_sizes) != operand.numel() ||
      !operand.is_non_overlapping_and_dense()) {
    return operand;
  }
  return operand.as_strided({operand.numel()}, {1}).view(layer_sizes);
}

at::Tensor Reader::in_known_shape(const at::Tensor& vector, const at::Tensor& operand) const {
  for (const at::Tensor& view :
       {view_of(operand), operand.is_view() ? at::Tensor(operand._base()) : operand}) {
    if (is_same_memory(view, vector) && view.is_non_overlapping_and_dense()) {
      return tensor_over(vector.storage(), vector.scalar_type(), view.sizes(), view.strides(),
                         vector.storage_offset());
    }
  }
  return vector;
}

bool Reader::expects_unseen_writes(Monitor& monitor) const {
  return is_inside_operator || monitor._has_compiled_code();
}

std::string_view Reader::saved_name(const ResultChecksums& result) const {
  if (stage != Stage::backward || result.stage != Stage::forward) {
    return {};
  }
  const bool is_own = !result.was_only_read && !multiplies && result.guard.lock().get() == guard;
  return is_own ? "saved output" : "saved input";
}

std::string name_for(const ResultChecksums& result, const Reader& reader) {
  const std::string_view saved = reader.saved_name(result);
  return reader.gradient.empty() ? std::string(saved.empty() ? "input" : saved) : reader.gradient;
}

bool resolve_change(const ResultChange& change, const ResultChecksums& result, const Reader& reader,
                    Guard& guard) {
  const bool is_edit =
      result.has_integer_writes && !is_flip_of_computed_value(change.burst, result.dtype);
  if (is_edit || (change.is_expected && !change.is_sure)) {
    ++guard.counters().unwatched;
    change.accept();
    return false;
  }
  Report report = change.describe();
  add_whereabouts(report, result, reader);
  if (!change.is_sure && !guard.monitor().strict()) {
    change.accept();
    guard.doubt_change(report, result.op);
    return false;
  }
  if (guard.repairs()) {
    // A fault is reported even if the repair fails, as a copy from a device may.
    std::ignore = attempt([&] { report.repaired = change.restore(); });
    report.message += report.repaired ? " It has been restored exactly." : "";
  } else if (change.burst) {
    report.message += " Use on_mismatch=\"repair\" to restore it.";
  }
  if (guard.monitor().on_mismatch() == Policy::log) {
    change.accept();  // One upset makes one report.
  }
  guard.resolve(report);
  return report.repaired;
}

bool examine_result(ResultChecksums& result, const Hasher::Pages& pages, const at::Tensor& operand,
                    bool is_private, const Reader& reader) {
  const Unobserved unobserved;
  const std::vector<int64_t> damaged = damaged_among(result, pages);
  auto lock = lock_results();
  const std::shared_ptr<Guard> writer = result.guard.lock();
  lock.unlock();
  Guard* guard = reader.guard != nullptr ? reader.guard : writer.get();
  if (damaged.empty() || guard == nullptr) {
    return false;
  }
  Monitor& monitor = guard->monitor();
  const at::Tensor whole = reader.in_known_shape(storage_as_vector(operand), operand);
  const Memory memory(whole);
  const bool is_worth_solving = is_private || damaged.size() == 1 || monitor.strict();
  const auto burst = is_worth_solving ? memory.solve(result.checksums, damaged) : std::nullopt;
  return resolve_change(
      {.burst = burst,
       .is_sure = (is_private && (result.is_known_from_start || result.was_only_read)) ||
                  is_wild_flip(burst, whole.scalar_type()),
       .is_expected = !is_private && reader.expects_unseen_writes(monitor),
       .describe = [&] { return memory.report(name_for(result, reader), damaged, burst); },
       .restore = [&] { return burst && memory.restore(*burst, result.checksums, damaged); },
       .accept = [&] { accept_pages(result, damaged); }},
      result, reader, *guard);
}

}  // namespace checknn::detail
