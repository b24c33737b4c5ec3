#include "checknn/optim/step_check.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include <ranges>

#include "checknn/distributed/checks.h"
#include "checknn/kernels/precision.h"
#include "checknn/monitor/profile.h"
#include "checknn/optim/reports.h"
#include "checknn/tensors/access.h"

namespace checknn::detail {
namespace {

bool is_known(const Step& step) { return !std::holds_alternative<UnknownRule>(step.rule); }

// Tensors that are laid end to end are encoded in the order of their memory.
bool lies_alike(const at::Tensor& a, const at::Tensor& b) {
  return a.device() == b.device() &&
         (a.strides() == b.strides() || (a.is_contiguous() && b.is_contiguous())) &&
         a.is_non_overlapping_and_dense();
}

bool is_like(const at::Tensor& weight, const at::Tensor& other) {
  return other.defined() && is_checkable(other) && other.scalar_type() == weight.scalar_type() &&
         other.sizes() == weight.sizes() &&
         (Backend::of(weight).group_bytes() == 0 || lies_alike(weight, other));
}

// The parameter itself, or with a name the optimizer's buffer for it, which may be undefined.
Holder holder_of(const Step& step, const std::string& name) {
  const Guarded& parameter = step.owners.front();
  if (name.empty()) {
    return parameter.holder();
  }
  Slot& slot = parameter.guard->slot(parameter.name + "." + name);
  slot.is_optimizer_state = true;
  const auto found = step.buffers.find(name);
  return {parameter.guard, &slot.value, found == step.buffers.end() ? at::Tensor() : found->second};
}

// The same for each step of a group. None if one is missing, as before the first step.
Holders holders_in(const std::vector<Step*>& steps, const std::string& name) {
  Holders holders;
  for (const Step* step : steps) {
    holders.push_back(holder_of(*step, name));
    if (!is_like(step->owners.front().tensor, holders.back().whole)) {
      return {};
    }
  }
  return holders;
}

// The buffers that its rule predicts, or for an unknown rule all that we can read.
Holders buffers_of(const Step& step) {
  Holders holders;
  const auto names = buffer_names(step.rule);
  for (const auto& [name, buffer] : step.buffers) {
    if (buffer.defined() && is_readable(buffer) &&
        (!is_known(step) || std::ranges::count(names, name) > 0)) {
      holders.push_back(holder_of(step, name));
    }
  }
  return holders;
}

// Calls `visit` with what is kept about each tensor that the check will accept after the step.
void for_each_stored(const std::vector<Step>& steps, void (Stored::*visit)()) {
  for (const Step& step : steps) {
    if (!step.owners.empty() && is_known(step)) {
      for (const Guarded& owner : step.owners) {
        (owner.slot().value.*visit)();
      }
      for (const std::string& name : buffer_names(step.rule)) {
        (holder_of(step, name).stored->*visit)();
      }
    }
  }
}

// Leaves to their operators the steps that a rule cannot describe.
void give_up_where_needed(std::vector<Step>& steps) {
  std::multimap<const c10::StorageImpl*, Step*> by_storage;
  for (Step& step : steps) {
    const at::Tensor& weight = step.owners.front().tensor;
    const auto is_odd = [&](const std::string& name) {
      return step.buffers[name].defined() && !is_like(weight, step.buffers[name]);
    };
    if (is_known(step) && (!is_checkable(weight) || !is_like(weight, step.gradient) ||
                           !is_predictable(step.rule, weight.scalar_type()) ||
                           std::ranges::any_of(buffer_names(step.rule), is_odd))) {
      step.rule = UnknownRule{"an update with unusual types or factors"};
    }
    if (is_readable(weight)) {
      const auto [first, end] = by_storage.equal_range(storage_of(weight));
      for (const auto& [storage, other] : std::ranges::subrange(first, end)) {
        if (span_of(weight).meets(span_of(other->owners.front().tensor))) {
          step.rule = other->rule = UnknownRule{"the update of memory that is stepped twice"};
        }
      }
      by_storage.emplace(storage_of(weight), &step);
    }
  }
}

// Says whether the step can be checked at all. It lists a gradient that a device must verify.
bool verify_operands(Step& step, bool is_skipped, std::vector<ResultRead>& on_devices) {
  const Guarded& parameter = step.owners.front();
  const at::Tensor& weight = parameter.tensor;
  if (!is_readable(weight) || Backend::of(weight).is_capturing(weight.device())) {
    parameter.guard->skip(is_readable(weight)
                              ? "a step that is being captured for a graph"
                              : "the update of a parameter that is not a dense tensor");
    return false;
  }
  if (weight.numel() == 0) {
    return false;
  }
  Backend::of(weight).verify(parameter.holder(),
                             {.before_step = true, .has_gradient = step.gradient.defined()});
  for (const Holder& buffer : buffers_of(step)) {
    is_skipped ? buffer.stored->forget()
               : Backend::of(buffer.whole).verify(buffer, {.before_step = true});
  }
  if (is_skipped) {
    step.rule = SgdRule{};  // Any rule without buffers, so that the tap leaves the weight to us.
  } else if (step.gradient.defined()) {
    const Reader reader{parameter.guard.get(), {}, Stage::update, parameter.name + ".grad"};
    if (find_device_result(step.gradient)) {
      on_devices.push_back({step.gradient, reader});
    } else {
      Access(Access::Kind::unchecked, reader).read_now(step.gradient);
    }
  }
  return true;
}

// The gradients also rest on tensors that the step leaves alone, such as frozen weights.
void verify_what_sampling_passed_over(const Monitor& monitor) {
  for (Holder& holder : monitor.every() > 1 ? all_holders() : Holders()) {
    const bool was_read = holder.guard && &holder.guard->monitor() == &monitor &&
                          (holder.stored->history.reads & TensorHistory::unchecked) != 0;
    holder.whole = was_read ? holder.stored->tensor() : at::Tensor();
    if (holder.whole.defined()) {
      Backend::of(holder.whole).verify(holder, {.has_gradient = true});
    }
  }
}

bool go_together(const Step& a, const Step& b) {
  const at::Tensor& first = a.owners.front().tensor;
  const at::Tensor& second = b.owners.front().tensor;
  return a.rule == b.rule && first.device() == second.device() &&
         first.scalar_type() == second.scalar_type() &&
         buffers_of(a).size() == buffers_of(b).size();
}

// A step too small for the parities to see must still change the values that it can change.
bool should_have_moved(const at::Tensor& weight, const std::vector<Comparison>& comparisons,
                       bool has_same_gradient) {
  const auto differs = [&](const Comparison& each) {
    return !each.expected.compare(*each.observed, weight.scalar_type()).suspects.empty();
  };
  return std::ranges::any_of(comparisons, differs) ||
         (has_same_gradient && comparisons.back().expected.moves(weight));
}

// For an unknown rule. The checksums have followed each operator, so the weight must be as the last
// one left it.
std::optional<Report> verify_operators(const Step& step, bool was_written, bool were_checked,
                                       Holders& to_accept) {
  const Holder weight = step.owners.front().holder();
  if (was_written && were_checked) {
    if (!weight.stored->is_current(weight.whole)) {  // As on a device, where they follow no write.
      to_accept.push_back(weight);
      return std::nullopt;
    }
    auto outcome = weight.stored->verify(weight.whole, {.before_step = true});
    if (!outcome.rewritten) {
      ++weight.guard->counters().checks;
      return outcome.report;
    }
  }
  if (was_written ||
      !Backend::of(weight.whole).is_unchanged(weight).value_or(!step.gradient.defined())) {
    weight.guard->skip(std::get<UnknownRule>(step.rule).description);
  }
  to_accept.push_back(weight);
  return std::nullopt;
}

void accept_on_each_backend(Holders holders) {
  while (!holders.empty()) {
    const Backend& backend = Backend::of(holders.front().whole);
    const auto own = std::ranges::stable_partition(
        holders, [&](const Holder& holder) { return &Backend::of(holder.whole) != &backend; });
    backend.accept({own.begin(), own.end()});
    holders.erase(own.begin(), own.end());
  }
}

}  // namespace

void expect_checked_steps(const Model& parameters) {
  for (const Guarded& parameter : parameters) {
    parameter.slot().value.history.has_checked_steps = true;
  }
}

// A sealed parameter is in none, and is not accepted, so that its next use reports the change.
std::vector<StepCheck::Group> StepCheck::group(std::vector<Step>& steps) {
  std::vector<Group> groups;
  for (Step& step : steps) {
    if (step.owners.empty() || !is_known(step) || step.owners.front().slot().value.is_sealed()) {
      continue;
    }
    const at::Tensor& weight = step.owners.front().tensor;
    const Backend& backend = Backend::of(weight);
    const auto bytes = static_cast<int64_t>(weight.nbytes());
    const auto has_room = [&](const Group& group) {
      return group.bytes + bytes <= backend.group_bytes() && go_together(*group.steps[0], step);
    };
    const auto open =
        bytes < backend.group_bytes() ? std::ranges::find_if(groups, has_room) : groups.end();
    Group& group = open == groups.end() ? groups.emplace_back(&backend) : *open;
    group.steps.push_back(&step);
    group.bytes += bytes;
  }
  return groups;
}

void StepCheck::predict(Group& group) {
  const UpdateRule& rule = group.steps[0]->rule;
  const auto encode_named = [&](const std::string& name) {
    const Holders holders = holders_in(group.steps, name);
    return holders.empty() ? Coded() : group.backend->encode_stored(holders, reads_values(rule));
  };
  Before& before = group.before;
  before.weight = encode_named({});
  std::ranges::transform(buffer_names(rule), std::back_inserter(before.buffers), encode_named);
  std::vector<at::Tensor> gradients;
  std::ranges::transform(group.steps, std::back_inserter(gradients), &Step::gradient);
  before.gradient = group.backend->encode_gradients(gradients, before.weight.encoding->code,
                                                    reads_values(rule), formula_of_gradient(rule));
  group.gradient = Identity(gradients.front());
  for (const PredictedParities& buffer : predict_buffers(rule, before)) {
    group.buffers.push_back(buffer.without_values());
  }
  before.buffers.clear();
  if (before.gradient.is_copy) {  // Only its type is needed from here on.
    before.weight.tensor = before.gradient.tensor = before.gradient.tensor.new_empty({0});
  }
}

StepPlan StepCheck::before(std::vector<Step> steps) {
  const Timed timed(Profiler::kStep, &OperatorTime::checking);
  const Unobserved unobserved;
  abandon();
  settle_collectives();
  Monitor* monitor = steps.empty() ? nullptr : &steps.front().owners.front().guard->monitor();
  is_skipped_ = monitor != nullptr && !monitor->_samples(Unit::step);
  give_up_where_needed(steps);
  const bool needs_operators = !std::ranges::all_of(steps, is_known);
  writes_.assign(steps.size(), 0);
  std::vector<ResultRead> on_devices;
  for (size_t i = steps.size(); i-- > 0;) {  // The step then begins with what is in the cache.
    expect_checked_steps(steps[i].owners);
    writes_[i] = steps[i].owners.front().slot().value.history.writes;
    if (!verify_operands(steps[i], is_skipped_, on_devices)) {
      steps[i].owners.clear();
    }
  }
  Backend::verify_on_devices(on_devices);
  if (monitor != nullptr) {
    verify_what_sampling_passed_over(*monitor);
  }
  Backend::synchronize(/*before_step=*/true);
  auto groups = is_skipped_ ? std::vector<Group>() : group(steps);
  for (Group& each : groups) {
    each.is_predicted = each.guard().run_or_skip("a step", [&] { predict(each); });
  }
  steps_ = std::move(steps);
  groups_ = std::move(groups);
  for_each_stored(steps_, &Stored::begin_step);
  return is_skipped_ ? StepPlan::skipped
                     : (needs_operators ? StepPlan::by_operators : StepPlan::by_parity);
}

void StepCheck::abandon() {
  groups_.clear();
  for_each_stored(std::exchange(steps_, {}), &Stored::end_step);
}

// Accepts and encodes what the step has left. Gives the comparison, which may raise.
std::function<void()> StepCheck::observe(const Group& group) {
  const UpdateRule& rule = group.steps[0]->rule;
  const std::vector<std::string> names = buffer_names(rule);
  Model parameters;
  for (const Step* step : group.steps) {
    parameters.push_back(step->owners.front());
  }
  std::vector<Holders> lists{holders_in(group.steps, {})};
  for (const std::string& name : names) {
    lists.push_back(holders_in(group.steps, name));
  }
  auto report_idle = [parameter = parameters[0]] { report_idle_step(parameter); };
  if (std::ranges::any_of(lists, &Holders::empty)) {
    return report_idle;
  }
  const bool is_unchanged = group.backend->is_unchanged(lists[0][0]).value_or(false);
  const std::vector<Coded> observed =
      group.backend->accept_and_encode(lists, formula_of_buffers(rule));
  const std::vector<Coded> buffers(observed.begin() + 1, observed.end());
  std::vector<Comparison> comparisons;
  comparisons.reserve(names.size() + 1);
  for (size_t i = 0; i < names.size(); ++i) {
    comparisons.push_back({names[i], group.buffers[i], buffers[i].encoding});
  }
  comparisons.push_back({{}, predict_weight(rule, group.before, buffers), observed[0].encoding});
  if (is_unchanged && should_have_moved(parameters[0].tensor, comparisons,
                                        group.gradient.is(group.steps[0]->gradient))) {
    return report_idle;
  }
  comparisons.back().expected = comparisons.back().expected.without_values();
  return [backend = group.backend, parameters, comparisons] {
    parameters[0].guard->run_or_skip("a step", [&] { backend->compare(parameters, comparisons); });
  };
}

void StepCheck::after(const std::vector<Buffers>& buffers, bool operators_were_checked) {
  const Timed timed(Profiler::kStep, &OperatorTime::checking);
  const Unobserved unobserved;
  TORCH_INTERNAL_ASSERT(buffers.size() == steps_.size());
  std::vector<std::function<void()>> verdicts;
  Holders to_accept;
  for (size_t i = 0; i < steps_.size(); ++i) {
    Step& step = steps_[i];
    step.buffers = buffers[i];
    if (step.owners.empty() || step.owners.front().slot().value.is_sealed()) {
      continue;
    }
    const Guarded& parameter = step.owners.front();
    parameter.guard->pass({.stage = Stage::update, .name = parameter.name}, parameter.tensor);
    std::ranges::transform(step.owners | std::views::drop(is_skipped_ ? 0 : 1),
                           std::back_inserter(to_accept), &Guarded::holder);
    if (is_known(step)) {
      continue;
    }
    std::ranges::copy(buffers_of(step), std::back_inserter(to_accept));
    const bool was_written = parameter.slot().value.history.writes != writes_[i];
    if (auto report = verify_operators(step, was_written, operators_were_checked, to_accept)) {
      report->stage = Stage::update;
      verdicts.emplace_back(
          [guard = parameter.guard, fault = *report]() mutable { guard->resolve(fault); });
    }
  }
  for (const Group& group : groups_ | std::views::reverse) {  // The last is still in the cache.
    if (group.is_predicted) {  // Otherwise its tensors get new checksums at their next use.
      group.guard().run_or_skip("a step",
                                [&] { verdicts.insert(verdicts.begin(), observe(group)); });
    }
  }
  accept_on_each_backend(std::move(to_accept));
  abandon();  // For whatever was left out.
  do_all(verdicts);
}

}  // namespace checknn::detail
