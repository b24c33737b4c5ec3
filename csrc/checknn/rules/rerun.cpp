#include "checknn/rules/rerun.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "checknn/rules/conclude.h"
#include "checknn/tensors/filled.h"

namespace checknn::detail {
namespace {

// With options, two runs that agree are audited too.
CheckMethod compare_two_runs(Call& call, const Float64Options* options) {
  std::optional<FilledMemory> filled;
  if (call.op.has_gaps()) {
    filled.emplace(0);
  }
  const bool has_run = call.has_run();
  const Stopwatch stopwatch;
  call.run();
  if (call.has_hidden_results()) {
    return CheckMethod::unchecked;
  }
  const double first_seconds = stopwatch.seconds();
  const Call::Tensors seconds = call.run_again();
  const double second_seconds = stopwatch.seconds() - first_seconds;
  filled.reset();

  const Call::Tensors& firsts = call.results();
  if (seconds.size() != firsts.size() || call.has_hidden_results()) {
    return CheckMethod::unchecked;
  }
  const bool agree = std::ranges::equal(firsts, seconds, are_same);
  if (!agree && call.random_state().was_disturbed()) {
    return CheckMethod::unchecked;
  }
  if (!agree && call.origin.restore_operands()) {
    return compare_two_runs(call, options);
  }
  ++call.guard().counters().checks;
  const bool is_recheck = call.origin.pass == Origin::Pass::recheck;
  if (!agree && !(is_recheck && call.origin.has_fault)) {
    vote(call, seconds);
  }
  const double quickest = has_run ? second_seconds : std::min(first_seconds, second_seconds);
  if (options != nullptr && !audit_in_float64(call, *options, quickest) && agree) {
    vote(call, seconds);
  }
  return CheckMethod::rerun;
}

}  // namespace

CheckMethod rerun(Call& call) { return rerun_with(call, {}); }

CheckMethod rerun_with(Call& call, const Float64Options& options) {
  return compare_two_runs(call, &options);
}

CheckMethod check(Call& call, Rule* rule) {
  CheckMethod method = CheckMethod::unchecked;
  auto failure = with_recheck(call.origin, [&] { method = rule(call); });
  if (call.has_run() && call.verify_operands()) {
    failure = with_recheck(call.origin, [&] { method = rule(call); });
  }
  if (!failure && call.origin.unjudged > 0 && !call.origin.has_fault && !call.origin.layer) {
    // What a rule cannot judge has overflowed, and float64 would differ honestly.
    failure = with_recheck(call.origin, [&] { method = compare_two_runs(call, nullptr); });
  }
  if (!failure && method != CheckMethod::unchecked) {
    return method;
  }
  call.caller.checks = false;
  call.run();
  count_unchecked(call, failure.value_or("it is not ATen's own, or its results are out of reach"));
  return CheckMethod::unchecked;
}

void count_unchecked(const Call& call, std::string_view reason) {
  ++call.guard().counters().unchecked;
  call.guard().monitor()._warn_once(
      fmt::format("cannot check {}: {}. It runs as in PyTorch and counts as unchecked.",
                  printable(call.op.name), reason),
      /*kind=*/call.op.name);
}

}  // namespace checknn::detail
