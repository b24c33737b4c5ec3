#include <ATen/ATen.h>

#include "checknn/kernels/pieces.h"
#include "checknn/kernels/precision.h"
#include "checknn/rules/conclude.h"
#include "checknn/rules/independence.h"
#include "checknn/rules/rerun.h"
#include "checknn/tensors/filled.h"

namespace checknn::detail {
namespace {

// An unordered sum may stray this many times further than it did among the later runs.
constexpr double kSpreads = 8;

// Two in memory that was filled with zeros, and two in memory that was filled with ones.
using LaterRuns = std::array<at::Tensor, 4>;

// The CPU adds with atomics only in float32.
bool adds_by_atomics(const Call& call) {
  return call.argument("accumulate").isBool() && call.argument("accumulate").toBool() &&
         call.results()[0].scalar_type() == at::kFloat && may_race(call);
}

// Sums by atomics or threads, and a solver that pivots on whatever its memory held.
bool is_unordered(const Call& call) {
  return call.origin.ran_on_device() || call.op.has_tag(at::Tag::nondeterministic_bitwise) ||
         (call.op.generated && call.op.generated->uses_atomics) ||
         call.op.family == "linalg_lstsq" || adds_by_atomics(call);
}

// These only pick values, or on the CPU add them up in one order.
bool has_one_answer(const Call& call) {
  return is_among(call.op.family, {"sort", "topk", "kthvalue", "median", "mode", "max", "min",
                                   "aminmax", "cummax", "cummin", "flip", "roll", "repeat"}) ||
         (!call.origin.ran_on_device() &&
          is_among(call.op.family, {"cumsum", "cumprod", "_logcumsumexp"}));
}

// The values that racing threads write, if there are any. Any of them may win.
at::Tensor racing_values(const Call& call) {
  const bool accumulates =
      call.argument("accumulate").isBool() && call.argument("accumulate").toBool();
  const bool unpools = call.op.family.starts_with("max_unpool");
  for (const char* name : {"values", "source", "src", unpools ? "self" : ""}) {
    const at::Tensor values = call.tensor(name);
    if (values.defined() && is_readable(values) && !accumulates && may_race(call)) {
      return values;
    }
  }
  return {};
}

at::Tensor in_float64(const at::Tensor& tensor) {
  return tensor.to(tensor.is_complex() ? at::kComplexDouble : at::kDouble);
}

// For each value, whether it is one of those. The parts of a complex value race singly.
at::Tensor is_among_values(const at::Tensor& values, const at::Tensor& those) {
  if (c10::isIntegralType(values.scalar_type(), /*includeBool=*/true)) {
    return at::isin(values.to(at::kLong), those.to(at::kLong));  // float64 would round them.
  }
  const auto has_part = [&](at::Tensor (*part_of)(const at::Tensor&)) {
    const at::Tensor own = part_of(values.to(at::kComplexDouble).resolve_conj());
    const at::Tensor theirs = part_of(those.to(at::kComplexDouble).resolve_conj());
    return at::isin(own, theirs) | (own.isnan() & theirs.isnan().any());
  };
  return has_part(at::real) & has_part(at::imag);
}

// Where a run differs from the usual values by more than a sound kernel's runs can.
class Leeway {
 public:
  // `reordered` are runs that may have summed in other orders, if any may.
  Leeway(Call& call, const at::Tensor& usual, c10::ArrayRef<at::Tensor> reordered)
      : usual_(usual), racing_(racing_values(call)) {
    if (reordered.empty() || has_one_answer(call) ||
        !(usual.is_floating_point() || usual.is_complex())) {
      return;
    }
    const auto dtype = c10::toRealValueType(usual.scalar_type());
    const auto size = in_float64(usual).abs().nan_to_num(0, 0);
    allowed_ = std::sqrt(precision_of(dtype).roundoff) * (size + size.square().mean().sqrt());
    const auto terms = static_cast<double>(longest_sum(call.origin.operands, usual));
    if (!call.origin.ran_on_device() &&
        adds_by_atomics(call)) {  // Races can be too rare to show a spread.
      const auto magnitude = [](const at::Tensor& t) {
        return t.is_floating_point() ? t.abs() : t;
      };
      torch::jit::Stack magnitudes;
      for (const c10::IValue& argument : call.arguments()) {
        magnitudes.push_back(map_tensors(argument, magnitude));
      }
      allowed_ += call.run_on(magnitudes)[0] * (precision_of(dtype).roundoff * std::sqrt(terms));
    }

    // A sum that cancels is small beside its errors, and then their spread is the best guide. But a
    // broken kernel's runs spread too, so it counts only as far as rounding could reach: √terms
    // roundings, each of a partial sum of up to that many terms.
    double spread = 0;
    for (const at::Tensor& run : reordered) {
      spread = std::max(spread, distance(run).nan_to_num(0, 0).max().item<double>());
    }
    double largest = 0;
    for (const at::Tensor& operand : call.origin.operands) {
      if (spread > 0 && operand.defined() && is_checkable(operand) && operand.numel() > 0) {
        largest = std::max(largest, operand.abs().nan_to_num(0, 0).max().item<double>());
      }
    }
    const auto summed = is_unordered(call) ? dtype : accumulator_of(dtype);
    allowed_ += std::min(kSpreads * spread,
                         precision_of(summed).roundoff * std::sqrt(terms) * terms * largest);
  }

  at::Tensor exceeded_by(const at::Tensor& run) const {
    at::Tensor beyond = differences(run, usual_);
    if (allowed_.defined()) {
      beyond &= ~((distance(run) <= allowed_) | (run.isnan() & usual_.isnan()));
    }
    if (racing_.defined() && has_any(beyond)) {
      const auto was_written = [&](const at::Tensor& tensor) {
        return is_among_values(tensor.index({beyond}), racing_);
      };
      beyond = beyond.masked_scatter(beyond, ~(was_written(run) & was_written(usual_)));
    }
    return beyond;
  }

 private:
  at::Tensor distance(const at::Tensor& run) const {
    return (in_float64(run) - in_float64(usual_)).abs();
  }

  at::Tensor usual_;
  at::Tensor racing_;
  at::Tensor allowed_;
};

// For each element, a value that two of the runs share, if any do.
at::Tensor usual_values(const LaterRuns& runs) {
  const auto is_alone = [&](size_t which) {
    at::Tensor alone = differences(runs.at(which), runs.back());
    for (size_t other = which + 1; other + 1 < runs.size(); ++other) {
      alone &= differences(runs.at(which), runs.at(other));
    }
    return alone;
  };
  return at::where(is_alone(0), at::where(is_alone(1), runs[2], runs[1]), runs[0]);
}

// No run can be trusted, so none is used for a repair. On a device, and in the solvers of linear
// algebra, runs may differ for reasons that we do not know.
void report_unsteady(Call& call, size_t index, std::optional<Errors> errors) {
  const bool may_be_honest =
      call.origin.ran_on_device() || call.op.family.find("linalg") != std::string::npos;
  const Cause cause = may_be_honest ? Cause::inaccurate : Cause::persistent;
  const Result result = call.result(index);
  report_wrong(result,
               errors ? describe(result, cause, *errors)
                      : describe(result, cause, " does not keep its shape."),
               "Further runs differed from one another too: suspect this machine or its kernels. " +
                   call.origin.description(),
               nullptr);
}

void decide(Call& call, size_t index, const at::Tensor& second, const LaterRuns& later) {
  const at::Tensor& first = call.results()[index];
  const auto has_shape = [&](const at::Tensor& run) { return run.sizes() == later[0].sizes(); };
  if (!std::ranges::all_of(later, has_shape)) {
    return report_unsteady(call, index, std::nullopt);
  }
  if (!has_shape(first)) {
    return settle_exactly(call.result(index), later[0]);
  }
  if (!has_shape(second)) {
    return report_intact(call.guard(), call.origin,
                         describe(call.result(index), Cause::transient, " once had another shape."),
                         "second run", {});
  }

  // An unwritten element holds the filler: zero, or all ones, which as a float spreads as NaN.
  const auto unsteady = differences(later[0], later[1]) | differences(later[2], later[3]);
  const auto by_filler = differences(later[0], later[2]) & ~unsteady;
  const auto unwritten =
      by_filler & (~differences(later[0], at::zeros_like(later[0])) | later[2].isnan());
  const bool is_steady = !has_any(unsteady | (by_filler & ~unwritten));
  const at::Tensor usual = is_steady ? later[0] : usual_values(later);
  const auto written = [&](const at::Tensor& run) { return at::where(unwritten, usual, run); };
  std::vector<at::Tensor> others;
  if (!is_steady || is_unordered(call)) {
    std::ranges::transform(later, std::back_inserter(others), written);
  }
  const Leeway leeway(call, usual, others);
  const auto wrong = leeway.exceeded_by(written(first));
  for (const at::Tensor& other : others) {
    if (const auto also_wrong = leeway.exceeded_by(other); has_any(also_wrong)) {
      return report_unsteady(call, index,
                             has_any(wrong) ? errors_where(wrong, first, usual)
                                            : errors_where(also_wrong, other, usual));
    }
  }

  if (has_any(unwritten)) {
    call.op.note_gaps_in(index);
  }
  const Result result = call.result(index);
  if (has_any(wrong)) {
    settle_exactly(result, at::where(wrong, usual, first));
  } else if (const auto second_wrong = leeway.exceeded_by(written(second)); has_any(second_wrong)) {
    report_intact(call.guard(), call.origin,
                  describe(result, Cause::transient, errors_where(second_wrong, second, usual)),
                  "second run", evidence_of(result));
  } else {
    ++call.guard().counters().cleared;
  }
}

// An operator that is known to differ from run to run needs no vote each time that it does.
bool differs_only_honestly(Call& call, const Call::Tensors& seconds) {
  const auto is_near = [&](const at::Tensor& first, const at::Tensor& second) {
    if (are_same(first, second) || first.sizes() != second.sizes()) {
      return are_same(first, second);
    }
    const Leeway leeway(call, second, c10::ArrayRef(&second, is_unordered(call) ? 1 : 0));
    return !has_any(leeway.exceeded_by(first));
  };
  return !std::ranges::equal(call.results(), seconds, are_same) &&
         std::ranges::equal(call.results(), seconds, is_near);
}

void hold_vote(Call& call, const Call::Tensors& seconds) {
  if (differs_only_honestly(call, seconds)) {
    ++call.guard().counters().cleared;
    return;
  }
  if (call.op.generated && may_race(call)) {
    return count_unchecked(call, "its threads race to write where an index repeats");
  }
  std::array<Call::Tensors, 4> runs;
  for (size_t run = 0; run < runs.size(); ++run) {
    const FilledMemory filled(run < 2 ? 0 : 0xff);
    runs.at(run) = call.run_again();
    TORCH_CHECK(runs.at(run).size() == seconds.size(),
                "its runs give different numbers of results");
  }
  for (size_t index = 0; index < seconds.size(); ++index) {
    const LaterRuns later{runs[0][index], runs[1][index], runs[2][index], runs[3][index]};
    const auto is_as_first = [&](const at::Tensor& run) {
      return are_same(call.results()[index], run);
    };
    if (!is_as_first(seconds[index]) || !std::ranges::all_of(later, is_as_first)) {
      decide(call, index, seconds[index], later);
    }
  }
}

}  // namespace

bool may_race(const Call& call) {
  const auto may_repeat = [](const at::Tensor& indices) {
    return indices.defined() && is_readable(indices) && indices.numel() > 1 &&
           (indices.scalar_type() == at::kLong || indices.scalar_type() == at::kInt) &&
           (has_any(indices < 0) || std::get<0>(at::_unique(indices)).numel() < indices.numel());
  };
  const bool scatters = call.op.generated
                            ? call.op.generated->scatters
                            : call.op.family.starts_with("max_unpool") ||
                                  is_among(call.op.family, {"index_put", "_index_put_impl", "put",
                                                            "index_copy", "scatter"});
  return scatters && (call.origin.ran_on_device() || at::get_num_threads() > 1) &&
         std::ranges::any_of(call.origin.operands, may_repeat);
}

bool are_same(const at::Tensor& a, const at::Tensor& b) {
  return !a.defined() || (b.defined() && a.sizes() == b.sizes() && have_same_bits(a, b));
}

void vote(Call& call, const Call::Tensors& seconds) {
  if (const auto failure = attempt([&] { hold_vote(call, seconds); })) {
    const auto differing = std::ranges::mismatch(call.results(), seconds, are_same).in2;
    report_unconfirmed(call.result(differing == seconds.end() ? 0 : differing - seconds.begin()),
                       *failure);
  }
}

}  // namespace checknn::detail
