#include "checknn/backends/device_call.h"

#include <ATen/ATen.h>

#include "checknn/backends/arithmetic.h"
#include "checknn/backends/at_rest.h"
#include "checknn/backends/backends.h"
#include "checknn/backends/choice.h"
#include "checknn/backends/flat_buffer.h"
#include "checknn/backends/pending.h"
#include "checknn/backends/stored.h"
#include "checknn/kernels/pieces.h"
#include "checknn/rules/conclude.h"
#include "checknn/rules/ops/ops.h"
#include "checknn/rules/rerun.h"
#include "checknn/tensors/filled.h"

namespace checknn::detail {
namespace {

// Whether a tensor can be kept, and copied, as plain memory.
bool is_copyable(const at::Tensor& tensor) {
  return is_readable(tensor) && !tensor.is_conj() && !tensor.is_quantized() &&
         !tensor.unsafeGetTensorImpl()->is_wrapped_number();
}

template <class Replace>
torch::jit::Stack map_copyable(Arguments arguments, const Replace& replace) {
  torch::jit::Stack mapped;
  for (const c10::IValue& argument : arguments) {
    mapped.push_back(map_tensors(argument, [&](const at::Tensor& tensor) -> at::Tensor {
      return is_copyable(tensor) ? replace(tensor) : tensor;
    }));
  }
  return mapped;
}

// The part of each of a call's tensors that is judged.
using Part = std::function<at::Tensor(const at::Tensor&)>;

Call::Tensors host_copies(Call::Tensors tensors, const Part& part) {
  for (at::Tensor& tensor : tensors) {
    tensor = tensor.defined() ? copy_on(at::kCPU, part(tensor)) : tensor;
  }
  return tensors;
}

// Vendors' kernels also return workspaces and padded statistics, of which they write only a part.
bool is_compared(const Call& call, size_t index) {
  const std::string& name = call.op.family;
  const bool has_workspaces = std::ranges::any_of(
      std::array{"attention", "cudnn", "miopen", "rnn", "embedding_bag", "ctc_loss"},
      [&](const char* part) { return name.find(part) != std::string::npos; });
  const at::Tensor& result = call.results()[index];
  if (!result.defined() || &Backend::of(result) != &device_backend() || result.numel() == 0) {
    return false;
  }
  const at::Tensor& output = call.results()[0];
  const bool is_unpadded_statistic =
      result.is_floating_point() &&
      (name.ends_with("batch_norm") || (index == 1 && output.defined() && output.dim() > 0 &&
                                        result.numel() * output.size(-1) == output.numel()));
  return index == 0 || !has_workspaces || name.ends_with("backward") || is_unpadded_statistic;
}

std::vector<Screen> screens_of_second_run(Call& call) {
  const Call::Tensors seconds = call.run_again();
  const bool seems_unordered = call.op.unordered_calls_left > 0;
  call.op.unordered_calls_left -= seems_unordered ? 1 : 0;
  const bool is_unordered = seems_unordered || call.op.has_tag(at::Tag::nondeterministic_bitwise);
  std::vector<Screen> screens;
  for (size_t i = 0; i < call.results().size() && seconds.size() == call.results().size(); ++i) {
    const at::Tensor& first = call.results()[i];
    if (is_compared(call, i) && first.sizes() != seconds[i].sizes()) {
      return {};
    }
    if (is_compared(call, i) && is_unordered && first.is_floating_point()) {
      screens.push_back(closeness_screen(first, seconds[i]));
    } else if (is_compared(call, i)) {
      with_screens({first, seconds[i]}, [&](const Screens& chosen) {
        screens.push_back(chosen.agreement(first, seconds[i]));
      });
    }
  }
  return screens;
}

// Gives the call to its rule, with copies of its tensors. True if that finds a fault.
bool judge_on_host(Call& call, bool is_late, const Part& part = std::identity()) {
  torch::jit::Stack arguments = map_copyable(
      call.arguments(), [&](const at::Tensor& t) { return copy_on(at::kCPU, part(t)); });
  std::ranges::replace_if(arguments, &c10::IValue::isDevice, c10::Device(at::kCPU));
  Call::Record record = call.record();
  for (size_t i = 0; i < record.results.size(); ++i) {
    const at::Tensor& result = call.results()[i];
    const bool is_left_out = result.defined() && result.numel() > 0 && !is_compared(call, i);
    record.results[i] = is_left_out ? at::Tensor() : result;
    record.is_dense = record.is_dense && (!is_left_out || !call.op.runs_on_cpu());
  }
  record.results = host_copies(record.results, part);
  record.is_dense = record.is_dense && !call.random_state().is_random() && !call.op.is_composed();
  record.run_again = [&] {
    const OnHost on_device(false);
    return host_copies(call.run_again(), part);
  };
  const OnHost on_host;
  Call copy(call.op, c10::DispatchKeySet({c10::DispatchKey::CPU, c10::DispatchKey::BackendSelect}),
            arguments, call.caller, call.outside());
  copy.resume(record);
  copy.origin.is_late = is_late;
  copy.origin.write_back = [&] {
    for (size_t i = 0; i < record.results.size(); ++i) {
      if (record.results[i].defined()) {
        const at::Tensor result = part(call.results()[i]);
        copy_bits(result, copy_on(result.device(), record.results[i]));
      }
    }
  };
  Rule* const rule = call.op.runs_on_cpu() ? call.op.checks.rule : rules::device_only;
  check(copy, record.is_dense ? rule : rerun);
  return copy.origin.has_fault;
}

void settle_trip(Call& call, bool is_late, CheckMethod method) {
  // A weight that no longer matches its kept parities trips a product's screen too.
  for (const at::Tensor& operand : call.origin.operands) {
    if (operand.defined() && method == CheckMethod::parity) {
      for (const Holder& holder : holders_of(operand)) {
        if (holder.stored->parities.clear()) {
          examine(holder);
        }
      }
    }
  }
  if (judge_on_host(call, is_late)) {
    return;
  }
  ++call.guard().counters().cleared;
  call.op.needless_trips += method == CheckMethod::recomputed ? 1 : 0;
  if (method == CheckMethod::rerun) {
    const auto differs = [](const at::Tensor& a, const at::Tensor& b) {
      return a.defined() && a.sizes() == b.sizes() && !have_same_bits(a, b);
    };
    constexpr int64_t kFewestCalls = 16;
    constexpr int64_t kMostCalls = int64_t{1} << 20;
    const FilledMemory filled(0);
    if (call.op.unordered_calls_left <= 0 &&
        !std::ranges::equal(call.run_again(), call.run_again(), std::not_fn(differs))) {
      call.op.unordered_calls_left = call.op.unordered_calls_granted =
          std::clamp(8 * call.op.unordered_calls_granted, kFewestCalls, kMostCalls);
    }
  }
}

// All that is needed to take the call up again, holding its tensors only through `kept`.
PendingCheck pending_check_of(Call& call, DeviceScreens screens) {
  PendingCheck check{call.guard().shared_from_this(), std::move(screens.screens)};
  static const at::Tensor& placeholder = *new at::Tensor(at::detail::empty_cpu({0}, at::kByte));
  const auto set_aside = [&](const at::Tensor& tensor) {
    check.kept.push_back(tensor);
    return placeholder;
  };
  const torch::jit::Stack arguments = map_copyable(call.arguments(), set_aside);
  Call::Record record = call.record();
  for (at::Tensor& result : record.results) {
    result = result.defined() ? set_aside(result) : result;
  }
  check.confirm = [&op = call.op, keys = call.keys(), caller = call.caller,
                   outside = call.outside(), arguments, record,
                   method = screens.method](const TensorVector& kept, bool is_late) {
    auto next = kept.begin();
    torch::jit::Stack stack = map_copyable(arguments, [&](const at::Tensor&) { return *next++; });
    Call::Record filled = record;
    for (at::Tensor& result : filled.results) {
      result = result.defined() ? *next++ : result;
    }
    Call again(op, keys, stack, caller, outside);
    again.resume(filled);
    again.origin.is_late = is_late;
    if (const auto failure = attempt([&] { settle_trip(again, is_late, method); })) {
      note_unchecked_reads(kept);
      const auto* first = std::ranges::find_if(again.results(), &at::Tensor::defined);
      report_unconfirmed(again.result(first - again.results().begin()), *failure);
    }
  };
  return check;
}

// Attention's heads are independent, so a large call is audited one head of keys at a time, and
// that head's first positions if they cannot see the others. Any other call is audited whole.
Part part_to_audit(const Call& call, int64_t turn) {
  constexpr int64_t kWholeAttention = int64_t{1} << 20;
  constexpr int64_t kFirstPositions = 512;
  const at::Tensor query = call.tensor("query");
  const at::Tensor key = call.tensor("key");
  if (!call.op.family.starts_with("_scaled_dot_product") || !query.defined() || query.dim() != 4 ||
      query.numel() / query.size(3) * key.size(2) <= kWholeAttention) {
    return std::identity();
  }
  const bool is_cut = call.argument("is_causal").toBool() &&
                      !call.op.family.ends_with("backward") &&
                      !call.tensor("attn_bias").defined() && !call.tensor("attn_mask").defined() &&
                      query.size(2) == key.size(2);
  return [=, heads = key.size(1)](const at::Tensor& tensor) {
    if (tensor.dim() < 3 || tensor.numel() == 0) {
      return tensor;
    }
    const int64_t sharing = std::max<int64_t>(tensor.size(1) / heads, 1);
    const at::Tensor head = tensor.narrow(0, turn / heads % tensor.size(0), 1)
                                .narrow(1, turn % heads * sharing % tensor.size(1), sharing);
    return is_cut ? head.slice(2, 0, kFirstPositions) : head;
  };
}

// The host gets copies of all that the audit reads.
bool is_small_enough_to_audit(const Call& call, const Part& part) {
  constexpr int64_t kMostValues = int64_t{1} << 23;
  int64_t values = 0;
  for (const auto& tensors : {call.origin.operands, c10::ArrayRef<at::Tensor>(call.results())}) {
    for (const at::Tensor& tensor : tensors) {
      values += tensor.defined() ? part(tensor).numel() : 0;
    }
  }
  return values <= kMostValues;
}

bool audit_finds_fault(Call& call) {
  Monitor& monitor = call.guard().monitor();
  if (monitor.audit() == 0 || !call.is_dense() || call.random_state().is_random()) {
    return false;
  }
  auto turn = monitor._schedule().turn_for(call.origin.signature());
  if (!turn) {
    return false;
  }
  const Part part = part_to_audit(call, turn->slice++);
  bool has_fault = false;
  const auto audit = [&] {
    Backend::synchronize();  // Earlier faults come first.
    has_fault = judge_on_host(call, /*is_late=*/false, part);
  };
  if (!turn->is_paid_for() || !is_small_enough_to_audit(call, part) || attempt(audit)) {
    count_unaudited(call.guard(), call.op.name);
  }
  return has_fault;
}

}  // namespace

CheckMethod check_on_device(Call& call) {
  const c10::Device device = call.device().value_or(at::kCPU);
  if (call.op.is_foreign()) {
    return call.op.checks.rule(call);
  }
  if (is_capturing(device)) {
    call.guard().monitor()._has_compiled_code() = true;
    call.run();
    TORCH_CHECK(false, "it is being captured for a graph");
  }
  const ResultsAtRest at_rest(call);
  // What a kernel leaves unwritten would hold whatever its allocator last had there.
  const auto filled =
      call.op.has_gaps() ? std::optional<FilledMemory>(std::in_place, 0) : std::nullopt;
  DeviceScreens screens =
      run_and_screen(call, call.origin.settings.emplace(PrecisionSettings::of(device)));
  const auto is_elsewhere = [&](const at::Tensor& tensor) {
    return tensor.defined() && tensor.device().type() != device.type();
  };
  TORCH_CHECK(!is_among(call.op.family, {"copy", "_to_copy"}) ||
                  (std::ranges::none_of(call.origin.operands, is_elsewhere) &&
                   std::ranges::none_of(call.results(), is_elsewhere)),
              "it moves values between devices");
  if (call.has_hidden_results()) {
    return CheckMethod::unchecked;
  }
  const auto has_values = [](const at::Tensor& t) { return t.defined() && t.numel() > 0; };
  if (std::ranges::none_of(call.results(), has_values)) {
    return CheckMethod::rerun;
  }

  if (audit_finds_fault(call)) {
    return screens.method;
  }
  if (screens.screens.empty()) {
    screens.screens = screens_of_second_run(call);
  }
  if (screens.screens.empty()) {
    return CheckMethod::unchecked;
  }
  const CheckMethod method = screens.method;
  std::vector<TakenSums> taken;
  for (const Screen& screen : screens.screens) {
    std::ranges::copy(screen.taken, std::back_inserter(taken));
  }
  at_rest.verify_operands(taken);
  enqueue(pending_check_of(call, std::move(screens)));
  at_rest.keep_checksums(taken);
  return method;
}

}  // namespace checknn::detail
