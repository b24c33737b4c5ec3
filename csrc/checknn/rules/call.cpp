#include "checknn/rules/call.h"

#include <ATen/ATen.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/grad_mode.h>

#include "checknn/kernels/expression.h"
#include "checknn/kernels/pieces.h"
#include "checknn/monitor/profile.h"
#include "checknn/rules/conclude.h"

namespace checknn::detail {
namespace {

at::Tensor number_as_tensor(double number) {
  at::Tensor tensor = at::detail::empty_cpu({}, at::kDouble);
  *tensor.mutable_data_ptr<double>() = number;
  tensor.unsafeGetTensorImpl()->set_wrapped_number(true);
  return tensor;
}

bool is_dense_tensor(const at::Tensor& tensor) {
  return !tensor.defined() || (is_readable(tensor) && is_real(tensor.scalar_type()));
}

}  // namespace

Call::Call(const Operator& op, c10::DispatchKeySet keys, torch::jit::Stack& stack,
           const Caller& caller, c10::impl::LocalDispatchKeySet outside, Access* access)
    : op(op),
      caller(caller),
      keys_(keys),
      stack_(stack),
      outside_(outside),
      before_(op, op.arguments_on(stack),
              /*copies=*/caller.checks && caller.cache_write == nullptr) {
  for (const c10::IValue& argument : arguments()) {
    for_each_tensor(argument, [&](const at::Tensor& tensor) { operands_.push_back(tensor); });
    device_ = argument.isDevice() ? argument.toDevice() : device_;
  }
  for (const at::Tensor& operand : operands_) {
    if (operand.defined() && (!device_ || device_->is_cpu())) {
      device_ = operand.device();
    }
  }
  origin = {.op = op.name,
            .operands = operands_,
            .arguments = arguments(),
            .overload = op.schema.overload_name(),
            .layer = caller.role == LayerCall::Role::none ? nullptr : &this->caller.layer,
            .role = caller.role,
            .access = access,
            .random_state = &random_state_};
  if (access != nullptr) {
    origin.restore_operands = [this] {
      origin.access->start_over();
      return verify_operands();
    };
  }
  find_stored_operands(op.arguments_on(stack));
  origin.has_raced = [this] {
    return std::ranges::any_of(stored_, [this](const StoredOperand& operand) {
      const TensorHistory& history = operand.holder.stored->history;
      return history.is_stepped_elsewhere() ||
             (history.changes != operand.changes && !this->op.may_write() && !has_run_open_);
    });
  };
}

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

const c10::IValue& Call::argument(std::string_view name) const {
  static const c10::IValue none;
  const auto index = op.schema.argumentIndexWithName(name);
  return index ? argument(*index) : none;
}

at::Tensor Call::as_tensor(const c10::IValue& value) {
  if (value.isNone() || value.isTensor()) {
    return value.isNone() ? at::Tensor() : value.toTensor();
  }
  return number_as_tensor(value.toScalar().toDouble());
}

double Call::number(std::string_view name, double otherwise) const {
  const c10::IValue& value = argument(name);
  return value.isNone() ? otherwise : value.toScalar().toDouble();
}

bool Call::is_dense() const {
  return !before_.are_entangled && !has_hidden_results_ &&
         std::ranges::all_of(operands_, is_dense_tensor) &&
         std::ranges::all_of(results_, is_dense_tensor) && !has_unusual_results_;
}

bool Call::is_dense_on_cpu() const {
  const auto on_cpu = [](const at::Tensor& tensor) { return !tensor.defined() || tensor.is_cpu(); };
  return is_dense() && std::ranges::all_of(operands_, on_cpu) &&
         std::ranges::all_of(results_, on_cpu);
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

Place Call::place_of(size_t index) const {
  using Role = LayerCall::Role;
  constexpr std::array<std::string_view, 4> kNames{"output", "second output", "third output",
                                                   "later output"};
  constexpr std::array kOfConvolution{Role::input_gradient, Role::weight_gradient,
                                      Role::bias_gradient};
  if (index < places_.size()) {
    return places_[index];
  }
  const bool has_three = op.family == "convolution_backward" && index < kOfConvolution.size();
  const Role role = has_three ? kOfConvolution.at(index) : (index == 0 ? caller.role : Role::none);
  if (role != Role::none) {
    return {.stage = role >= Role::weight_gradient && caller.had_weights ? Stage::weight_grad
                                                                         : caller.stage,
            .op = op.name,
            .name = caller.layer.name_of(role)};
  }
  // A product that follows one with a weight, and does not read the weight, gives its gradient.
  const bool multiplies = op.multiply_adds != nullptr;
  const bool is_weight_gradient = caller.had_weights && multiplies && !reads_weights();
  return {.stage = is_weight_gradient ? Stage::weight_grad : caller.stage,
          .op = op.name,
          .name = kNames.at(std::min(index, kNames.size() - 1)),
          .is_main = index == 0 && caller.stage != Stage::update &&
                     caller.layer.kind == LayerCall::Kind::none &&
                     (multiplies || !guard().is_for_products)};
}

Call::Tensors Call::execute(torch::jit::Stack& stack, bool open) {
  const Arguments given = op.arguments_on(stack);
  Tensors written;
  for (uint64_t left = op.written(given); left != 0; left &= left - 1) {
    const size_t i = std::countr_zero(left);
    for_each_tensor(given[i], [&](const at::Tensor& tensor) { written.push_back(tensor); });
  }
  {
    const c10::impl::ForceDispatchKeyGuard keys(outside_);
    const Visibility visibility(open);
    op.run(keys_, stack);
  }

  Tensors results;
  const auto add = [&](const at::Tensor& tensor) {
    if (!tensor.defined() || tensor.is_meta() || tensor._is_zerotensor()) {
      results.emplace_back();
      return;
    }
    const auto parts = parts_of(tensor);
    has_hidden_results_ = has_hidden_results_ || parts.empty();
    has_unusual_results_ = has_unusual_results_ || parts.size() != 1 || !parts[0].is_same(tensor);
    results.append(parts);
  };
  for (const c10::IValue& value : torch::jit::last(stack, op.schema.returns().size())) {
    for_each_tensor(value, [&](const at::Tensor& tensor) {
      const auto same = std::ranges::remove_if(written, [&](auto& w) { return w.is_same(tensor); });
      written.erase(same.begin(), same.end());
      add(tensor);
    });
  }
  std::ranges::for_each(written, add);
  return results;
}

void Call::pass_injection_point(const Tensors& results, bool is_repeat, bool are_at_rest) const {
  for (size_t i = 0; i < results.size() && guard().has_injection(); ++i) {
    if (results[i].defined() && results[i].numel() > 0) {
      Place place = place_of(i);
      place.is_repeat = is_repeat;
      place.stage = are_at_rest ? Stage::at_rest : place.stage;
      guard().pass(place,
                   caller.layer.view_of(i == 0 ? caller.role : LayerCall::Role::none, results[i]));
    }
  }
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

void Call::show_saved_operands() const {
  const Reader& reader = origin.access->reader();
  for (const at::Tensor& operand : guard().has_injection() ? operands_ : Tensors()) {
    if (operand.defined() && operand.numel() > 0 && op.reads_values) {
      SharedResult result = find_result(operand);
      result = result ? result : find_device_result(operand);
      if (result && !reader.saved_name(*result).empty()) {
        guard().pass({.stage = Stage::saved_input, .name = reader.saved_name(*result)},
                     reader.view_of(operand));
      }
    }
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

void Call::run_first(bool open) {
  const uint64_t known = op.has_unmarked_writes ? unmarked_writes(op, arguments()) : 0;
  std::optional<WriteProbe> probe;
  if (origin.access != nullptr) {
    begin_reads(/*can_run_again=*/caller.checks && !open && is_dense());
    probe.emplace(op, op.arguments_on(stack_));
  }
  random_state_.first([&] {
    const Timed timed(op.name, &OperatorTime::work);
    let_through([&] {
      results_ = execute(stack_, open);
      has_run_ = true;
      has_run_open_ = open;
    });
  });
  for (auto& [argument, original, values] :
       probe ? probe->learn() : std::vector<WriteProbe::Copy>()) {
    origin.access->write({.target = original, .is_done = true});
    if (!values.defined()) {
      has_hidden_results_ = true;  // It cannot run again from where it began.
      continue;
    }
    std::ranges::replace_if(operands_, [&t = original](auto& o) { return o.is_same(t); }, values);
    before_.arguments[argument] = values;
    // Written operands come last among the results, in the order of the arguments.
    results_.insert(results_.end() - std::popcount(known >> argument), original);
  }
}

void Call::run() {
  if (has_run_) {
    return;
  }
  verify_stored_operands();
  run_first(/*open=*/false);
  let_through([&] { pass_injection_point(results_, /*is_repeat=*/false); });
  if (origin.access != nullptr) {
    origin.access->begin_hashing(results_);
  }
}

void Call::run_open() {
  if (!has_run_) {
    run_first(/*open=*/true);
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

Call::Tensors Call::run_on(torch::jit::Stack arguments) {
  Silence silence;
  const c10::WarningUtils::WarningHandlerGuard no_warnings(&silence);
  Tensors results;
  random_state_.again([&] { results = execute(arguments, /*open=*/false); });
  return results;
}

Call::Record Call::record() const {
  Record all{results_, {}, random_state_, origin.settings, is_dense()};
  for (size_t i = 0; i < results_.size(); ++i) {
    all.places.push_back(place_of(i));
  }
  return all;
}

void Call::resume(const Record& record) {
  results_ = record.results;
  places_ = record.places;
  random_state_ = record.random_state;
  origin.settings = record.settings;
  has_unusual_results_ = !record.is_dense;
  run_original_ = record.run_again;
  has_run_ = true;
}

Call::Tensors Call::run_again() {
  if (run_original_) {
    return run_original_();
  }
  Tensors results = run_on(ArgumentCopies(op, arguments(), /*copies=*/true).arguments);
  pass_injection_point(results, /*is_repeat=*/true);
  return results;
}

bool Call::writes(std::string_view argument) const {
  const auto index = op.schema.argumentIndexWithName(argument);
  return index && (op.written(arguments()) >> *index & 1) != 0;
}

at::Tensor Call::returned() const {
  const auto all = torch::jit::last(stack_, op.schema.returns().size());
  return !all.empty() && all[0].isTensor() ? all[0].toTensor() : at::Tensor();
}

Result Call::result(size_t index) {
  const Place place = place_of(index);
  return {guard(),    origin,          place.stage,
          place.name, results_[index], [this, index] { return run_again()[index]; }};
}

}  // namespace checknn::detail
