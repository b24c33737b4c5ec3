#include "checknn/rules/rerun.h"

#include <ATen/ATen.h>
#include <c10/util/Flags.h>
#include <c10/util/ScopeExit.h>

#include "checknn/kernels/pieces.h"
#include "checknn/kernels/precision.h"

C10_DECLARE_bool(caffe2_cpu_allocator_do_zero_fill);
C10_DECLARE_bool(caffe2_cpu_allocator_do_junk_fill);
#include "checknn/rules/remote.h"

namespace checknn::detail {
namespace {

// An unordered sum may stray this many times further than it did among three runs.
constexpr double kSpreads = 8;

// Has PyTorch's allocator fill new memory, by one of its two flags, while `work` runs.
template <class Work>
auto with_filled_memory(bool& flag, const Work& work) {
  static std::recursive_mutex mutex;
  const std::scoped_lock lock(mutex);
  const auto restore = c10::make_scope_exit([&, was = std::exchange(flag, true)] { flag = was; });
  return work();
}

bool are_same(const at::Tensor& a, const at::Tensor& b) {
  return !a.defined() || (b.defined() && a.sizes() == b.sizes() && have_same_bits(a, b));
}

// Sums by atomics or threads, and a solver that pivots on whatever its memory held.
bool is_unordered(const Call& call) {
  return (call.origin.liberties && !call.origin.liberties->device.is_cpu()) ||
         call.op.handle.hasTag(at::Tag::nondeterministic_bitwise) ||
         is_among(call.op.family, {"put", "linalg_lstsq"}) ||
         (call.argument("accumulate").isBool() && call.argument("accumulate").toBool());
}

// Where `found` is further from the runs than another order of summing could take it.
at::Tensor beyond_reordering(const at::Tensor& found, const std::array<at::Tensor, 3>& runs) {
  const auto wide = [](const at::Tensor& t) {
    return t.to(c10::promoteTypes(t.scalar_type(), at::kDouble));
  };
  const auto middle = wide(runs[1]);
  const auto distance = [&](const at::Tensor& run) { return (wide(run) - middle).abs(); };
  const auto size = middle.abs().nan_to_num(0, 0);
  const auto spread = at::maximum(distance(runs[0]), distance(runs[2])).nan_to_num(0, 0).max();
  const double roundoff = precision_of(c10::toRealValueType(found.scalar_type())).roundoff;
  return ~(distance(found) <=
           kSpreads * spread + std::sqrt(roundoff) * (size + size.square().mean().sqrt()));
}

// Two runs differ. Two more decide, and show by their differently filled memory which elements the
// operator leaves unwritten.
void vote(Call& call, const Call::Tensors& seconds) {
  const auto again = [&] { return call.run_again(); };
  const auto thirds = with_filled_memory(FLAGS_caffe2_cpu_allocator_do_zero_fill, again);
  const auto fourths = with_filled_memory(FLAGS_caffe2_cpu_allocator_do_junk_fill, again);
  for (size_t i = 0; i < call.results().size(); ++i) {
    const at::Tensor& first = call.results()[i];
    const at::Tensor& second = seconds[i];
    const at::Tensor& third = thirds[i];
    if (are_same(first, second)) {
      continue;
    }
    if (first.sizes() != third.sizes() || second.sizes() != third.sizes() ||
        fourths[i].sizes() != third.sizes()) {
      if (are_same(second, third)) {
        settle_exactly(call.result(i), third);
      }
      continue;
    }
    const auto unsteady = differences(third, fourths[i]);
    const auto first_differs = differences(first, third);
    const auto second_differs = differences(second, third);
    auto wrong = first_differs & ~second_differs & ~unsteady;
    auto second_wrong = second_differs & ~first_differs & ~unsteady;
    const auto gaps = unsteady & ~differences(third, at::zeros_like(third));
    if (gaps.any().item<bool>()) {
      call.op.results_with_gaps |= uint64_t{1} << std::min<size_t>(i, 63);
    }
    if ((first.is_floating_point() || first.is_complex()) &&
        (is_unordered(call) || !unsteady.equal(gaps))) {
      const auto written = [&](const at::Tensor& run) { return at::where(gaps, third, run); };
      wrong = first_differs & ~gaps &
              beyond_reordering(first, {written(second), third, written(fourths[i])});
      second_wrong.zero_();
    }

    if (wrong.any().item<bool>()) {
      settle_exactly(call.result(i), at::where(wrong, third, first));
    } else if (second_wrong.any().item<bool>()) {
      settle_second_run(call.result(i), at::where(second_wrong, second, first));
    } else {
      ++call.guard().counters().cleared;
    }
  }
}

CheckMethod compare_two_runs(Call& call) {
  const auto twice = [&] {
    call.run();
    return call.has_hidden_results() ? Call::Tensors() : call.run_again();
  };
  const auto seconds = call.op.results_with_gaps != 0
                           ? with_filled_memory(FLAGS_caffe2_cpu_allocator_do_zero_fill, twice)
                           : twice();
  const Call::Tensors& firsts = call.results();
  if (seconds.size() != firsts.size() || call.has_hidden_results()) {
    return CheckMethod::unchecked;
  }
  const bool agree = std::ranges::equal(firsts, seconds, are_same);
  if (!agree && call.replay().was_disturbed()) {
    return CheckMethod::unchecked;
  }
  ++call.guard().counters().checks;
  if (!agree) {
    vote(call, seconds);
  }
  return CheckMethod::rerun;
}

}  // namespace

CheckMethod rerun(Call& call) { return rerun_with(call, {}); }

CheckMethod rerun_with(Call& call, const WitnessOptions& options) {
  const CheckMethod method = compare_two_runs(call);
  if (method != CheckMethod::unchecked) {
    audit_by_witness(call, options);
  }
  return method;
}

CheckMethod check(Call& call) {
  if (const auto device = call.remote_device(); device && !call.has_run()) {
    return check_remotely(call, *device);
  }
  const CheckMethod method = call.op.rule(call);
  // What a rule cannot judge has overflowed, and float64 would differ honestly.
  return call.origin.unjudged > 0 && !call.origin.has_fault ? compare_two_runs(call) : method;
}

}  // namespace checknn::detail
