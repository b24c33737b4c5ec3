#include "checknn/rules/settle.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "checknn/kernels/precision.h"

namespace checknn::detail {
namespace {

// A backend may round differently on each run, but never this many times worse.
constexpr double kDwarfs = 8;
constexpr int kRepairAttempts = 3;

struct Verdict {
  std::optional<Cause> cause;  // None if it was rounding.
  int64_t unchecked = 0;
  Evidence evidence;
  at::Tensor found;
  at::Tensor wrong;  // A mask over the evidence.
  at::Tensor second_run;
};

at::Tensor values_at(const at::Tensor& tensor, const at::Tensor& positions) {
  return tensor.take(positions.to(tensor.device())).cpu().to(at::kDouble);
}

at::Tensor errors_of(const at::Tensor& values, const Evidence& evidence) {
  return (values - evidence.exact)
      .abs()
      .nan_to_num(kInfinity, kInfinity)
      .masked_fill(evidence.exact.isnan(), 0);
}

bool has_any(const at::Tensor& mask) { return mask.any().item<bool>(); }

Verdict confirm(const Result& result, Check& check, const Screening& screening) {
  Verdict verdict;
  verdict.evidence = check.recompute(result.tensor, at::tensor(screening.suspects, at::kLong));
  const Evidence& evidence = verdict.evidence;
  verdict.unchecked = evidence.exact.isnan().any(/*dim=*/1).sum().item<int64_t>();
  verdict.found = values_at(result.tensor, evidence.positions);

  const auto errors = errors_of(verdict.found, evidence);
  const auto impossible = errors > evidence.bound;
  if (!has_any(impossible | (errors > kDwarfs * evidence.unit))) {
    return verdict;
  }

  // Many real faults repeat exactly, so a second run that agrees with the first clears nothing.
  verdict.second_run = result.run_again();
  const auto second_errors = errors_of(values_at(verdict.second_run, evidence.positions), evidence);
  const auto second_impossible = second_errors > evidence.bound;
  const double second_worst = (second_errors / evidence.unit)
                                  .masked_fill(second_impossible, 0)
                                  .nan_to_num()
                                  .max()
                                  .item<double>();
  verdict.wrong = impossible | (errors > kDwarfs * std::max(second_worst, 1.0) * evidence.unit);
  if (has_any(impossible & second_impossible)) {
    verdict.cause = Cause::persistent;
  } else if (has_any(verdict.wrong)) {
    verdict.cause = Cause::transient;
  }
  return verdict;
}

// Mends the result and verifies it again, a few times over if more faults strike meanwhile.
bool repair(const Result& result, Check& check, Verdict verdict) {
  for (int attempt = 0; attempt < kRepairAttempts; ++attempt) {
    if (verdict.cause == Cause::transient && attempt + 1 < kRepairAttempts) {
      result.to_mend().copy_(verdict.second_run);
    } else {
      const Evidence& evidence = verdict.evidence;
      const auto stray =
          verdict.wrong | (errors_of(verdict.found, evidence) > kDwarfs * evidence.unit);
      result.to_mend().put_(evidence.positions.masked_select(stray).to(result.tensor.device()),
                            evidence.exact.masked_select(stray).to(result.tensor.options()));
    }
    const Screening screening = check.screen(result.tensor);
    if (screening.suspects.empty()) {
      return true;
    }
    verdict = confirm(result, check, screening);
    if (!verdict.cause) {
      return true;
    }
  }
  return false;
}

Report describe(const Result& result, const Screening& screening, const Verdict& verdict,
                Cause cause) {
  Report report;
  report.stage = result.stage;
  report.cause = cause;
  report.tensor = result.name;
  report.rows = verdict.wrong.any(/*dim=*/1).sum().item<int64_t>();
  report.syndrome = screening.syndrome;
  report.threshold = screening.threshold;
  const auto [positions, order] = verdict.evidence.positions.masked_select(verdict.wrong).sort();
  for (int64_t i = 0; i < std::min<int64_t>(positions.numel(), Report::kMostLocations); ++i) {
    report.locations.push_back(
        unravel(positions.const_data_ptr<int64_t>()[i], result.tensor.sizes()));
  }
  const auto first_of = [&, first = order[0].item<int64_t>()](const at::Tensor& values) {
    return values.masked_select(verdict.wrong)[first].item<double>();
  };
  report.message = describe_error(result.name, report.locations.front(), first_of(verdict.found),
                                  first_of(verdict.evidence.exact), positions.numel());
  return report;
}

std::string advice(const Report& report, bool tried_to_repair) {
  const bool transient = report.cause == Cause::transient;
  const std::string_view diagnosis =
      transient ? "A second run was correct, so the fault was transient."
                : "A second run was wrong too, so the fault is persistent: suspect this machine or "
                  "its kernels.";
  std::string_view cure = "Use on_mismatch=\"repair\" to recompute and go on.";
  if (tried_to_repair) {
    cure = report.repaired ? "The result has been repaired." : "The result could not be repaired.";
  }
  return fmt::format(" {} {}", diagnosis, cure);
}

}  // namespace

Result::Result(Guard& guard, Stage stage, std::string_view name, const at::Tensor& tensor, Run run,
               Hasher* hasher)
    : guard(guard), stage(stage), name(name), tensor(tensor), hasher(hasher), run_(run) {
  guard.seam().pass(stage, name, tensor);
}

at::Tensor Result::run_again() const {
  at::Tensor again = run_();
  guard.seam().pass(stage, name, again);
  return again;
}

const at::Tensor& Result::to_mend() const {
  if (hasher != nullptr) {
    hasher->start_over();
  }
  return tensor;
}

bool settle(const Result& result, Check& check, const Screening& screening) {
  Counters& counters = result.guard.counters();
  counters.checks.fetch_add(1, std::memory_order_relaxed);
  if (screening.unchecked > 0) {
    counters.unchecked += screening.unchecked;
  }
  if (screening.suspects.empty()) {
    return false;
  }

  const Verdict verdict = confirm(result, check, screening);
  counters.unchecked += verdict.unchecked;
  if (!verdict.cause) {
    const bool cleared = verdict.unchecked < std::ssize(screening.suspects);
    counters.cleared += cleared ? 1 : 0;
    return cleared;
  }
  Report report = describe(result, screening, verdict, *verdict.cause);
  const bool repairs = result.guard.repairs();
  report.repaired = repairs && repair(result, check, verdict);
  report.message += advice(report, repairs);
  result.guard.resolve(report);
  return false;
}

at::Tensor positions_of(const at::Tensor& tensor) {
  return at::arange(tensor.numel(), at::kLong).view(tensor.sizes());
}

}  // namespace checknn::detail
