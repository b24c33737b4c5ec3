// The part of Call that verifies its operands: stored tensors before the run, and other operators'
// results after it.

#include <ATen/ATen.h>
#include <ATen/core/grad_mode.h>

#include "checknn/kernels/pieces.h"
#include "checknn/rules/call.h"
#include "checknn/rules/conclude.h"

namespace checknn::detail {

void Call::find_stored_operands(Arguments originals) {
  const auto is_ours = [&](const Holder& holder) { return holder.guard.get() == caller.guard; };
  // What is about to be written has been verified already, unless the write simulates an upset.
  const auto is_written = [&](const at::Tensor& tensor) {
    return std::ranges::any_of(op.writes(originals), [&](const Write& write) {
      return storage_of(write.target) == storage_of(tensor) &&
             span_of(write.target).meets(span_of(tensor));
    });
  };
  Guard* owner = nullptr;
  bool has_own = false;
  for (size_t i = 0; i < originals.size() && op.reads_values; ++i) {
    for_each_tensor(originals[i], [&](const at::Tensor& tensor) {
      auto holders = holders_of(tensor);
      if (holders.empty()) {
        return;
      }
      const auto ours = std::ranges::find_if(holders, is_ours);
      has_own = has_own || ours != holders.end();
      Holder& holder = ours != holders.end() ? *ours : holders.front();
      if (owner == nullptr && &holder.guard->monitor() == &guard().monitor() &&
          (holder.guard->claims_weights || caller.stage == Stage::update || caller.is_in_graph)) {
        owner = holder.guard.get();
      }
      stored_.push_back({.index = i,
                         .part = tensor,
                         .holder = std::move(holder),
                         .needs_verifying = !is_written(tensor)});
      stored_.back().changes = stored_.back().holder.stored->history.changes;
    });
  }
  // A generated kernel is named after its weights, or else after the product that it follows.
  for (const at::Tensor& operand : operands_) {
    if (const auto result = op.generated && !owner && !writer_ && operand.defined()
                                ? find_result(operand)
                                : nullptr) {
      const auto lock = lock_results();
      writer_ = result->op.starts_with("aten::") && result->stage == caller.stage
                    ? result->guard.lock()
                    : nullptr;
    }
  }
  owner = writer_ && &writer_->monitor() == &guard().monitor() ? writer_.get() : owner;
  if (owner != nullptr && !has_own && caller.layer.kind != LayerCall::Kind::matmul) {
    caller.guard = owner;
  }
}

bool Call::is_stored(size_t index) const {
  return std::ranges::any_of(stored_, [&](const auto& s) { return s.index == index; });
}

Weights::Member Call::take_over(size_t index) {
  static const at::Tensor undefined;
  for (StoredOperand& operand : stored_) {
    const Holder& holder = operand.holder;
    const Span whole = span_of(holder.whole);
    const Span part = span_of(operand.part);
    if (operand.index == index && operand.needs_verifying && whole.begin <= part.begin &&
        part.end <= whole.end && holder.whole.scalar_type() == operand.part.scalar_type()) {
      operand.needs_verifying = false;
      return {operand.part, holder.whole, holder.guard.get(), holder.stored};
    }
  }
  return {index < arguments().size() && argument(index).isTensor() ? argument(index).toTensor()
                                                                   : undefined};
}

void Call::reads_only(size_t index, std::vector<Span> parts) {
  parts_read_.emplace_back(index, parts.empty() ? std::vector<Span>(1) : std::move(parts));
}

// Empty for all of them.
std::span<const Span> Call::parts_read(size_t index) const {
  const auto* found = std::ranges::find(parts_read_, index, &Parts::first);
  return found != parts_read_.end() ? found->second : std::span<const Span>();
}

void Call::verify_stored_operands() {
  const bool makes_gradients = at::GradMode::is_enabled() || caller.stage == Stage::backward;
  for (const StoredOperand& operand : stored_) {
    operand.holder.stored->history.note_read(caller.checks, makes_gradients);
    if (caller.checks && operand.needs_verifying) {
      const Span whole = span_of(operand.part);
      const auto parts = parts_read(operand.index);
      Backend::of(operand.part)
          .verify(operand.holder, {.op = op.name}, parts.empty() ? std::span(&whole, 1) : parts);
    }
  }
  if (caller.checks && !stored_.empty() && guard().repairs()) {
    Backend::synchronize();  // A weight must be restored before it is read.
  }
}

bool Call::may_save_operands() const {
  return caller.checks && caller.stage == Stage::forward && at::GradMode::is_enabled() &&
         std::ranges::any_of(operands_, &at::Tensor::requires_grad);
}

// An operand is verified after the run, which covers all the time until it has been read. But a
// kernel trusts its indices, and a second run could not mend a result of another shape.
void Call::begin_reads(bool can_run_again) {
  Access& access = *origin.access;
  const Arguments originals = op.arguments_on(stack_);
  const bool may_be_saved = may_save_operands();
  for (size_t i = 0; i < originals.size() && op.reads_values; ++i) {
    for_each_tensor(originals[i], [&](const at::Tensor& operand) {
      if (!operand.defined() || operand.unsafeGetTensorImpl()->is_wrapped_number()) {
        return;
      }
      const bool holds_indices = operand.element_size() > 2 && !operand.is_floating_point();
      if (!can_run_again || holds_indices || op.has_dynamic_shape || op.is_random) {
        access.read_now(operand, parts_read(i));
      }
      if (can_run_again) {
        access.read(operand, parts_read(i));
      }
      if (may_be_saved && can_run_again) {
        access.keep_for_backward(operand);
      }
    });
  }
}

bool Call::verify_operands() {
  if (origin.access == nullptr || !origin.access->verify_reads()) {
    return false;
  }
  guard().counters().unchecked -= origin.layer != nullptr ? origin.unjudged : 0;
  origin.unjudged = 0;
  origin.unjudged_work = {};
  const auto failure = attempt([&] {
    const Tensors again = run_again();
    for (size_t i = 0; i < results_.size(); ++i) {
      if (results_[i].defined()) {
        TORCH_CHECK(again[i].sizes() == results_[i].sizes(), "it has another shape now");
        copy_bits(result(i).to_mend(), again[i]);
      }
    }
  });
  if (failure) {
    const auto* first = std::ranges::find_if(results_, &at::Tensor::defined);
    const Result wrong = result(first - results_.begin());
    report_wrong(wrong, describe(wrong, Cause::memory, " was computed from the wrong value."),
                 "A second run failed: " + *failure + ".", nullptr);
  }
  return !failure;
}

}  // namespace checknn::detail
