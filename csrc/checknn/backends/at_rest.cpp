#include "checknn/backends/at_rest.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include <bit>

#include "checknn/backends/arithmetic.h"
#include "checknn/backends/choice.h"
#include "checknn/backends/flat_buffer.h"
#include "checknn/backends/pending.h"
#include "checknn/backends/value_sums.h"
#include "checknn/tensors/exposure.h"

namespace checknn::detail {
namespace {

using Read = ResultsAtRest::Read;

// A reader of a slice verifies the whole tensor, but of no thinner slice than this. Otherwise a
// loop over its rows would read all of it for each.
constexpr int64_t kThinnestSlice = 4;

bool is_worth_guarding(const at::Tensor& tensor) {
  return tensor.defined() && fits_fused_kernels(tensor) && tensor.is_non_overlapping_and_dense() &&
         std::cmp_greater(tensor.nbytes(), least_fused_bytes().load());
}

at::Tensor vector_of(const ResultChecksums& result, const c10::Storage& storage) {
  const auto size = static_cast<int64_t>(c10::elementSize(result.dtype));
  return tensor_over(storage, result.dtype, {(result.span.end - result.span.begin) / size}, {1},
                     result.span.begin / size);
}

// Adds a read to the list if it has checksums that can be trusted, and are worth verifying.
void add_read(std::vector<Read>& reads, const ResultRead& read) {
  const at::Tensor& operand = read.operand;
  const SharedResult result = find_device_result(operand);
  if (!result || !is_readable(operand) || !result->span.meets(span_of(operand)) ||
      (result->was_only_read && read.reader.stage != Stage::backward) ||
      std::ranges::count(reads, result, &Read::result) > 0 || is_capturing(operand.device())) {
    return;
  }
  const auto guard =
      read.reader.guard != nullptr ? read.reader.guard->shared_from_this() : result->guard.lock();
  if (!guard) {
    return;
  }
  const int64_t bytes = result->span.end - result->span.begin;
  if (!is_private(operand) || std::cmp_less(kThinnestSlice * operand.nbytes(), bytes)) {
    ++guard->counters().unwatched;
    return;
  }
  const at::Tensor whole =
      read.reader.in_known_shape(vector_of(*result, operand.storage()), operand);
  reads.push_back({result, whole, read.reader, guard, std::cmp_less(operand.nbytes(), bytes)});
  reads.back().reader.layer_sizes = {};  // They end with the call.
}

// Undefined if no screen has read all of it.
at::Tensor sums_among(const std::vector<TakenSums>& taken, const at::Tensor& tensor) {
  const auto is_its = [&](const TakenSums& each) { return is_same_memory(each.of, tensor); };
  const auto found = std::ranges::find_if(taken, is_its);
  return found == taken.end() ? at::Tensor() : found->sums;
}

// For each tensor, or undefined where there are none to be had.
TensorVector sums_for(const TensorVector& tensors, const std::vector<TakenSums>& taken) {
  TensorVector all(tensors.size());
  std::unordered_map<c10::Device, std::vector<size_t>> missing;
  for (size_t i = 0; i < tensors.size(); ++i) {
    all[i] = sums_among(taken, tensors[i]);
    if (!all[i].defined()) {
      missing[tensors[i].device()].push_back(i);
    }
  }
  for (const auto& [device, numbers] : missing) {
    const TensorVector some = pick_from(tensors, numbers);
    with_screens(some, [&, &places = numbers](const Screens& screens) {
      for (size_t i = 0; const at::Tensor& sums : screens.value_sums(some)) {
        all[places[i++]] = sums;
      }
    });
  }
  return all;
}

// What a slice adds to the sums of the result that a call has written it into. Undefined if it is
// no such slice.
at::Tensor share_of_slice(const Access::Overwritten& write) {
  const auto& [slice, result, was_private] = write;
  const at::Tensor whole = vector_of(*result, slice.storage());
  at::Tensor sums;
  if (was_private && !result->was_only_read && !result->is_reported &&
      !result->has_integer_writes && result->span.holds(span_of(slice)) &&
      slice.numel() < whole.numel() && slice.numel() > 0 &&
      slice.element_size() == whole.element_size() && !may_overlap_itself(slice)) {
    with_screens({whole, slice}, [&, &part = slice](const Screens& screens) {
      sums = screens.value_sums_of_slice(part, part.storage_offset() - whole.storage_offset());
    });
  }
  return sums;
}

// The host is the second witness: it must find the writer's sums in what would be left.
bool restore(const at::Tensor& whole, const ChangedValue& changed, const ValueSums& written) {
  const at::Tensor copy = stretch_of(whole).to(at::kCPU, /*non_blocking=*/false, /*copy=*/true);
  const at::Tensor element = copy.narrow(0, changed.position, 1);
  std::memcpy(element.mutable_data_ptr(), &changed.was, element.element_size());
  if (ValueSums::of(copy) != written) {
    return false;
  }
  const auto watching = keep_watching(whole);
  as_integers(stretch_of(whole)).narrow(0, changed.position, 1).copy_(as_integers(element));
  return true;
}

// What a verdict needs. A late one has only the sums, so that no tensor need be kept or copied.
struct Suspect {
  Read read;  // Its tensor is undefined unless it can still be restored.
  at::DimVector sizes;
  at::DimVector strides;
  at::Tensor found;
};

std::optional<Burst> as_burst(const Suspect& suspect, const std::optional<ChangedValue>& changed) {
  if (!changed) {
    return std::nullopt;
  }
  const auto value = [&](const uint64_t& bits) {
    return value_of(reinterpret_cast<const std::byte*>(&bits), suspect.read.result->dtype);
  };
  return Burst{.changes = {{index_in_memory(changed->position, suspect.sizes, suspect.strides),
                            value(changed->was), value(changed->now)}},
               .bits = std::popcount(changed->was ^ changed->now)};
}

Report report_of(const Read& read, const std::optional<Burst>& burst) {
  Report report{.cause = Cause::memory, .tensor = name_for(*read.result, read.reader)};
  if (burst) {
    const auto& [index, was, now] = burst->changes.front();
    report.locations = {index};
    report.syndrome = std::abs(now - was);
    report.message = describe_error(report.tensor, index, now, was, /*wrong=*/1);
  } else {
    report.syndrome = kInfinity;
    report.message =
        fmt::format("{} has more wrong values than can be restored.", printable(report.tensor));
  }
  return report;
}

// Much on a device writes unseen, such as a graph's replay or a peer. None of it changes just one
// value of a large result, so only that is a fault. But whoever made a tensor may have kept its
// address, and may negate or double one value.
void judge(const Suspect& suspect) {
  const Read& read = suspect.read;
  ResultChecksums& result = *read.result;
  if (result.is_reported) {
    return;
  }
  const bool is_kept = read.whole.defined();
  const ValueSums written = ValueSums::read(result.sums);
  const ValueSums found = is_kept ? ValueSums::of(read.whole) : ValueSums::read(suspect.found);
  if (found == written) {
    ++read.guard->counters().cleared;
    return;
  }
  const auto changed = explain(written, found, c10::multiply_integers(suspect.sizes),
                               static_cast<int64_t>(c10::elementSize(result.dtype)));
  const std::optional<Burst> burst = as_burst(suspect, changed);
  // Another stream is free to write the rest of a tensor while one reads a part.
  const bool may_have_raced = read.is_partial && result.is_overwritten;
  resolve_change(
      {.burst = burst,
       .is_sure = is_wild_flip(burst, result.dtype) || (burst && result.is_known_from_start) ||
                  (result.was_only_read && is_flip_of_computed_value(burst, result.dtype)),
       .is_expected = may_have_raced || read.reader.expects_unseen_writes(read.guard->monitor()),
       .describe = [&] { return report_of(read, burst); },
       .restore = [&] { return changed && is_kept && restore(read.whole, *changed, written); },
       .accept = [&] { result.is_reported = true; }},
      result, read.reader, *read.guard);
}

void verify_reads(const std::vector<Read>& reads, const std::vector<TakenSums>& taken,
                  bool are_unread) {
  TensorVector tensors;
  std::ranges::transform(reads, std::back_inserter(tensors), &Read::whole);
  for (size_t i = 0; const at::Tensor& found : sums_for(tensors, taken)) {
    const Read& read = reads[i++];
    if (!found.defined()) {
      ++read.guard->counters().unwatched;
      continue;
    }
    Suspect suspect{read, at::DimVector(read.whole.sizes()), at::DimVector(read.whole.strides()),
                    found};
    suspect.read.whole = are_unread && read.guard->repairs() ? read.whole : at::Tensor();
    const TensorVector both{found, read.result->sums};
    const auto same = [](const TensorVector& sums) {
      return Residual{sums[0], sums[1], /*is_exact=*/true};
    };
    enqueue(
        {.guard = read.guard,
         .screens = {{.tensors = both,
                      .measure = std::identity(),
                      .residual = same,
                      .measures_stacks = false,
                      .measured = both}},
         .confirm = [suspect](const TensorVector& /*kept*/, bool /*is_late*/) { judge(suspect); }});
  }
}

}  // namespace

void Backend::verify_on_devices(const std::vector<ResultRead>& results) {
  const Unobserved unobserved;
  std::vector<Read> reads;
  for (const ResultRead& each : results) {
    add_read(reads, each);
  }
  if (!reads.empty()) {
    reads.front().guard->run_or_skip("a result in memory",
                                     [&] { verify_reads(reads, {}, /*are_unread=*/true); });
  }
}

ResultsAtRest::ResultsAtRest(Call& call) : call_(call) {
  Access* access = call.origin.access;
  if (access == nullptr) {
    return;
  }
  for (const at::Tensor& operand : call.origin.operands) {
    if (operand.defined() && find_device_result(operand)) {
      access->watch_again(operand);  // The audit copies it, even if only its shape is read.
      call.op.reads_values ? add_read(reads_, {operand, access->reader()}) : void();
    }
  }
  if (call.guard().repairs()) {
    verify_reads(reads_, {}, /*are_unread=*/true);
  }
  if (access->overwritten().size() == 1) {
    of_slice_ = share_of_slice(access->overwritten()[0]);
  }
}

void ResultsAtRest::verify_operands(const std::vector<TakenSums>& taken) const {
  std::vector<Read> unwritten;  // A kernel may turn out to write an operand.
  std::ranges::copy_if(reads_, std::back_inserter(unwritten), [](const Read& read) {
    return find_device_result(read.whole) == read.result;
  });
  verify_reads(unwritten, taken, /*are_unread=*/false);
}

void ResultsAtRest::keep(const at::Tensor& tensor, const at::Tensor& sums,
                         bool was_only_read) const {
  const auto carries_on = [&](const Access::Overwritten& write) {
    return write.target.is_alias_of(tensor) && write.was_private &&
           write.result->is_known_from_start;
  };
  const bool is_known_from_start =
      !was_only_read && (call_.op.written(call_.arguments()) == 0 ||
                         std::ranges::any_of(call_.origin.access->overwritten(), carries_on));
  const auto result =
      std::make_shared<ResultChecksums>(bytes_of_storage(tensor), is_known_from_start);
  result->span = span_of(tensor);
  result->sums = sums;
  result->op = call_.op.name;
  result->guard = call_.guard().weak_from_this();
  result->stage = call_.caller.stage;
  result->was_only_read = was_only_read;
  result->dtype = tensor.scalar_type();
  set_device_result(tensor, result);
  watch_address(tensor);
}

void ResultsAtRest::keep_saved_operands(const std::vector<TakenSums>& taken) const {
  for (const at::Tensor& operand : call_.origin.operands) {
    if (!is_worth_guarding(operand) || is_held(operand)) {
      continue;
    }
    const SharedResult known = find_device_result(operand);
    const at::Tensor sums = sums_among(taken, operand);
    if (sums.defined() && (!known || known->was_only_read)) {
      keep(operand, sums, /*was_only_read=*/true);
    }
  }
}

// The sums are linear, so a token that is written into a cache costs only its own size.
void ResultsAtRest::follow_write_to_slice() const {
  const Access::Overwritten& write = call_.origin.access->overwritten()[0];
  const at::Tensor whole = vector_of(*write.result, write.target.storage());
  const bool is_as_before = write.result->data.data() == bytes_of_storage(whole).data();
  if (const at::Tensor now = is_as_before ? share_of_slice(write) : at::Tensor(); now.defined()) {
    keep(whole, (now - of_slice_).add_(write.result->sums), /*was_only_read=*/false);
  }
}

void ResultsAtRest::keep_checksums(const std::vector<TakenSums>& taken) const {
  if (call_.origin.access == nullptr) {
    return;
  }
  if (call_.may_save_operands()) {
    keep_saved_operands(taken);
  }
  // An `out` argument may have been resized.
  if (of_slice_.defined() && call_.results().size() == 1 && !call_.writes("out")) {
    follow_write_to_slice();
  }

  // A result that still has checksums is an operand's memory, or a simulated upset has written it.
  TensorVector results;
  std::ranges::copy_if(call_.results(), std::back_inserter(results), [&](const at::Tensor& result) {
    return is_worth_guarding(result) && result.device() == call_.device() && !is_held(result) &&
           !find_device_result(result);
  });
  // A repair would have voided the screens' sums.
  const TensorVector sums =
      sums_for(results, call_.guard().repairs() ? std::vector<TakenSums>() : taken);
  for (size_t i = 0; i < results.size(); ++i) {
    if (sums[i].defined()) {
      keep(results[i], sums[i], /*was_only_read=*/false);
    }
  }
}

}  // namespace checknn::detail
