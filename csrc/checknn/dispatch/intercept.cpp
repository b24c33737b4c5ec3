#include "checknn/dispatch/intercept.h"

#include <ATen/Parallel.h>
#include <ATen/autocast_mode.h>
#include <ATen/core/grad_mode.h>
#include <c10/util/ScopeExit.h>
#include <torch/csrc/autograd/function.h>
#include <torch/csrc/autograd/graph_task.h>

#include "checknn/dispatch/history.h"
#include "checknn/dispatch/layer.h"
#include "checknn/distributed/checks.h"
#include "checknn/monitor/profile.h"
#include "checknn/rules/rerun.h"
#include "checknn/tensors/cast_weights.h"

namespace checknn::detail {
namespace {

using torch::jit::Stack;

// How many operators that are made of others this thread is inside.
thread_local int open_operators = 0;

void count(const Frame& frame, Guard& guard, const Operator& op, CheckMethod method,
           Arguments arguments, c10::ArrayRef<at::Tensor> results, RowWork unjudged = {},
           int64_t guarded = 0) {
  RowWork all;
  for (const at::Tensor& result : results) {
    all.values += result.defined() ? result.numel() : 0;
  }
  const bool multiplies = op.multiply_adds != nullptr && all.values > 0;
  all.multiply_adds = multiplies ? op.multiply_adds(arguments, results[0]) : 0;
  const std::string module = multiplies ? guard.name() : std::string();
  for (CoverageCounter* counter : {&guard.monitor()._coverage_counter(), frame.survey.get()}) {
    if (counter != nullptr) {
      counter->add(op.name, method, module, all, unjudged, guarded);
    }
  }
}

void note_copy_to_host(const Operator& op, Arguments arguments) {
  const bool is_in_place = op.name == "aten::copy_";
  if ((!is_in_place && op.name != "aten::_to_copy") || !arguments[is_in_place ? 1 : 0].isTensor()) {
    return;
  }
  const auto named = [&](const char* name) {
    return arguments[op.schema.argumentIndexWithName(name).value_or(0)];
  };
  if (is_in_place ? arguments[0].toTensor().is_cpu()
                  : named("device").isDevice() && named("device").toDevice().is_cpu()) {
    Backend::before_copy_to_host(arguments[is_in_place ? 1 : 0].toTensor(),
                                 named("non_blocking").toBool());
  }
}

// Verifies the positions of a write to a cache, since they say what it touches. A checked write
// takes the general way while its cache has pages without checksums, and so gives them some.
std::optional<CacheWrite> verified_cache_write(Access& access, const Operator& op,
                                               Arguments arguments, bool checks) {
  if (op.checks.rule != rules::cache_write) {
    return std::nullopt;
  }
  for (const c10::IValue& argument : arguments.slice(1)) {
    for_each_tensor(argument, [&](const at::Tensor& positions) {
      if (positions.defined() && positions.scalar_type() == at::kLong) {
        access.read_now(positions);
      }
    });
  }
  auto write = CacheWrite::of(op, arguments);
  return write && (!checks || is_wholly_guarded(write->cache)) ? write : std::nullopt;
}

// Tells the checksums, and any pending check, of all that the operator is about to write.
void begin_writes(Access& access, const Operator& op, Arguments arguments,
                  const std::optional<CacheWrite>& cache_write) {
  const auto writes =
      cache_write ? c10::SmallVector<Write, 1>{{cache_write->range()}} : op.writes(arguments);
  if (Backend::has_pending_checks()) {
    note_copy_to_host(op, arguments);
    std::ranges::for_each(writes, Backend::before_write, &Write::target);
  }
  if (writes.size() == 1 && access.reader().stage == Stage::backward && op.name == "aten::add_" &&
      arguments[1].isTensor() && arguments[2].toScalar().equal(1)) {
    if (const auto holders = holders_of_accumulated(); !holders.empty()) {
      access.reader().gradient = holders[0].stored->name + ".grad";
    }
    access.add_parities(writes[0].target, arguments[1].toTensor());
    return;
  }
  access.write_all(writes);
}

// Outside of any scope, or where something other than the operator's rule checks it.
void run_without_rule(const Frame* frame, const Operator& op, c10::DispatchKeySet keys,
                      Stack& stack) {
  const bool is_covered = frame != nullptr && frame->reach == Reach::covered;
  // The step's check has verified the gradients, and a kernel's worker threads are part of it.
  const bool passes_over =
      (is_covered && frame->stage == Stage::update) || at::in_parallel_region();
  const Stage stage = torch::autograd::get_current_node() ? Stage::backward : Stage::forward;
  Access access(passes_over ? Access::Kind::passed_over : Access::Kind::unchecked,
                {.guard = frame ? frame->guard.get() : nullptr,
                 .op = op.name,
                 .stage = frame ? frame->stage : stage,
                 .is_foreign = op.is_foreign()});
  const Arguments given = op.arguments_on(stack);
  begin_writes(access, op, given, verified_cache_write(access, op, given, /*checks=*/false));
  bool reads_checksums = false;
  for (const c10::IValue& argument : op.reads_values ? given : Arguments()) {
    for_each_tensor(argument, [&](const at::Tensor& operand) {
      reads_checksums = reads_checksums || is_followed(operand);
      access.read_now(operand);
    });
  }
  auto probe = reads_checksums ? std::optional<WriteProbe>(std::in_place, op, given) : std::nullopt;
  const c10::SmallVector<c10::IValue, 12> arguments(
      given.begin(), is_covered && op.multiply_adds ? given.end() : given.begin());
  {
    const Timed timed(op.name, &OperatorTime::work);
    // A functional collective calls one of c10d's, which every rank must see.
    const Visibility hidden(op.is_functional_collective());
    op.run(keys, stack);
  }
  for (const auto& copy : probe ? probe->learn() : std::vector<WriteProbe::Copy>()) {
    access.write({.target = copy.original, .is_done = true});
  }
  access.begin_hashing({});
  access.finish();
  if (is_covered) {
    Call::Tensors results;
    for (const c10::IValue& value : torch::jit::last(stack, op.schema.returns().size())) {
      for_each_tensor(value, [&](const at::Tensor& tensor) { results.push_back(tensor); });
    }
    count(*frame, *frame->guard, op, frame->covered_by, arguments, results);
  }
}

// Autocast switches itself off while it casts.
bool is_inside_autocast() {
  at::autocast::increment_nesting();
  return at::autocast::decrement_nesting() > 0;
}

CheckMethod check_on_its_backend(Call& call) {
  const auto device = call.device();
  return device && !call.op.generated ? Backend::of(*device).check(call)
                                      : call.op.checks.rule(call);
}

// An optimizer that bypasses ATen may change a layer's weights once they have gradients.
void expect_updates(const Call& call) {
  for (size_t i = 0; i < call.results().size() && call.caller.layer.has_weights(); ++i) {
    const Place place = call.place_of(i);
    if (place.stage == Stage::weight_grad && call.results()[i].defined()) {
      Slot& slot = call.guard().slot(place.name.starts_with("bias") ? "bias" : "weight");
      slot.value.history.expect_update(call.results()[i]);
      ++call.guard().gradients();
    }
  }
}

// If the operator has made an autograd node, says what its frame does not.
void note_node(const Frame& frame, const Call& call) {
  const bool is_backward = frame.stage == Stage::backward;
  const bool is_of_layer = frame.layer.kind != LayerCall::Kind::none && !is_backward;
  const bool has_weights = !is_of_layer && call.op.multiply_adds != nullptr && call.reads_weights();
  if (at::GradMode::is_enabled() &&
      (is_backward || has_weights || &call.guard() != frame.guard.get())) {
    note_latest_node({.guard = call.guard().shared_from_this(),
                      .sample = frame.sample,
                      .layer = is_of_layer ? frame.layer : LayerCall(),
                      .has_weights = is_of_layer ? frame.has_weights : has_weights && !is_backward,
                      .checks_backward = frame.checks_backward});
  }
}

void run_by_rule(const Frame& frame, const Operator& op, c10::DispatchKeySet keys, Stack& stack) {
  const bool checks =
      frame.reach == Reach::all &&
      (frame.sample != Sample::undecided || frame.guard->monitor()._samples(Unit::loose_operator));
  const Unobserved unobserved;
  const auto kind = op.is_foreign() ? Access::Kind::unchecked : Access::Kind::checked;
  Access access(checks ? kind : Access::Kind::passed_over,
                {.guard = frame.guard.get(),
                 .op = op.name,
                 .stage = frame.stage,
                 .multiplies = op.multiply_adds != nullptr,
                 .is_foreign = op.is_foreign(),
                 .is_inside_operator = open_operators > 0,
                 .layer_sizes = frame.layer.input_sizes});
  const auto cache_write = verified_cache_write(access, op, op.arguments_on(stack), checks);
  begin_writes(access, op, op.arguments_on(stack), cache_write);
  if (checks && op.multiply_adds != nullptr && frame.stage == Stage::forward &&
      !at::GradMode::is_enabled()) {
    for (const c10::IValue& argument : op.arguments_on(stack)) {
      for_each_tensor(argument,
                      [&](const at::Tensor& operand) { keep_if_cast_weight(access, operand); });
    }
  }
  const int depth = op.is_composed() || op.is_foreign() ? 1 : 0;
  open_operators += depth;
  const auto leave = c10::make_scope_exit([depth] { open_operators -= depth; });

  Caller caller{.guard = frame.guard.get(),
                .stage = frame.stage,
                .had_weights = frame.has_weights && frame.stage == Stage::backward,
                .checks = checks,
                .is_in_graph = frame.is_graph,
                .layer = frame.layer,
                .role = role_of(op, frame),
                .cache_write = cache_write ? &*cache_write : nullptr};
  std::optional<Call> made;
  const auto make = [&] { made.emplace(op, keys, stack, caller, unobserved.outside(), &access); };
  // A checked call copies what the operator will write, and there may be no memory for that.
  const auto failure = attempt(make);
  if (failure) {
    caller.checks = false;
    make();
  }
  Call& call = made.value();  // NOLINT(*-unchecked-optional-access)
  access.reader().guard = &call.guard();
  call.show_saved_operands();
  CheckMethod method = CheckMethod::unchecked;
  if (caller.checks) {
    method = check(call, check_on_its_backend);
  } else {
    op.is_composed() ? call.run_open() : call.run();
  }
  if (failure) {
    count_unchecked(call, *failure);
  }
  const bool was_open = call.has_run_open();
  if (was_open) {
    access.begin_hashing(call.results());
  }
  const int64_t guarded = access.finish();
  if (call.reads_weights() && op.family == "_to_copy" && is_inside_autocast()) {
    note_cast_weight(call.results()[0], call.tensor(0));
  }
  if (frame.stage != Stage::update) {
    call.pass_injection_point(call.results(), /*is_repeat=*/false, /*are_at_rest=*/true);
  }
  if (!(was_open && (op.is_composed() ||
                     op.is_functional_collective()))) {  // Or else its operators have been counted.
    count(frame, call.guard(), op, method, call.arguments(), call.results(),
          call.origin.layer ? call.origin.unjudged_work : RowWork(), guarded);
    expect_updates(call);
    note_node(frame, call);
  }
}

}  // namespace

void intercept(const Operator& op, c10::DispatchKeySet keys, Stack& stack) {
  const Timed timed(op.name, &OperatorTime::checking);
  // Another thread may need the interpreter while it holds one of our locks.
  const Unlocked unlocked;
  std::optional<Frame> frame = Scope::current();
  std::optional<Scope> fused;
  if (frame && frame->reach == Reach::none && frame->is_module && op.is_composed()) {
    frame->reach = Reach::all;  // It does the work of checked layers, without calling them.
    fused.emplace(*frame);
  }
  const auto run = [&](bool is_counted) {
    if (frame && is_counted) {
      frame->reach = Reach::none;
    }
    if (frame && (frame->reach == Reach::all || frame->reach == Reach::counted)) {
      run_by_rule(*frame, op, keys, stack);
    } else {
      run_without_rule(frame ? &*frame : nullptr, op, keys, stack);
    }
  };
  if (op.is_collective) {
    const bool is_backward = torch::autograd::get_current_graph_task_id() >= 0;
    run_collective(op, stack, frame ? frame->guard : nullptr,
                   is_backward ? Stage::backward : Stage::forward, run);
  } else {
    run(/*is_counted=*/false);
  }
}

}  // namespace checknn::detail
