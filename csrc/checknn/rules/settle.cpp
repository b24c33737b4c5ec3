#include "checknn/rules/settle.h"

#include <ATen/ATen.h>
#include <fmt/format.h>
#include <fmt/ranges.h>

#include "checknn/kernels/pieces.h"
#include "checknn/kernels/precision.h"
#include "checknn/rules/exhibit.h"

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
  return tensor.take(positions).to(at::kDouble);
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
  } else if (evidence.far.defined() && !has_any((errors - second_errors).abs() > evidence.far)) {
    verdict.wrong = at::minimum(errors, second_errors) > evidence.far;
    verdict.cause = has_any(verdict.wrong) ? std::optional(Cause::inaccurate) : std::nullopt;
  }
  return verdict;
}

// Mends the result and verifies it again, a few times over if more faults strike meanwhile.
bool repair(const Result& result, Check& check, Verdict verdict) {
  for (int attempt = 0; attempt < kRepairAttempts; ++attempt) {
    if (verdict.cause == Cause::transient && attempt + 1 < kRepairAttempts) {
      copy_bits(result.to_mend(), verdict.second_run);
    } else {
      const Evidence& evidence = verdict.evidence;
      const auto stray =
          verdict.wrong | (errors_of(verdict.found, evidence) > kDwarfs * evidence.unit);
      // Not in place, which PyTorch refuses when it is asked to be deterministic.
      const auto mended = result.tensor.flatten().index_put(
          {evidence.positions.masked_select(stray)},
          evidence.exact.masked_select(stray).to(result.tensor.options()));
      copy_bits(result.to_mend(), mended.view(result.tensor.sizes()));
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

// The wrong elements of a result, as flat tensors on the CPU.
struct Errors {
  at::Tensor positions;
  at::Tensor found;
  at::Tensor expected;
  int64_t rows;
};

Errors errors_where(const at::Tensor& wrong, const at::Tensor& found, const at::Tensor& expected) {
  const auto shown = [&](const at::Tensor& tensor) {
    const auto values = tensor.flatten().index({wrong.flatten()});
    return (values.is_complex() ? values.abs() : values).to(at::kDouble);
  };
  return {wrong.flatten().nonzero().flatten(), shown(found), shown(expected),
          rows_of(wrong).any(/*dim=*/1).sum().item<int64_t>()};
}

Report describe(const Result& result, const Errors& errors, Cause cause) {
  Report report;
  report.stage = result.stage;
  report.cause = cause;
  report.tensor = result.name;
  report.operator_name = result.origin.op;
  report.rows = errors.rows;
  const auto [positions, order] = errors.positions.sort();
  for (int64_t i = 0; i < std::min<int64_t>(positions.numel(), Report::kMostLocations); ++i) {
    report.locations.push_back(
        unravel(positions.const_data_ptr<int64_t>()[i], result.tensor.sizes()));
  }
  const auto first = order[0].item<int64_t>();
  const auto found = errors.found[first].item<double>();
  const auto expected = errors.expected[first].item<double>();
  report.syndrome = std::abs(found - expected);
  report.message =
      describe_error(result.name, report.locations.front(), found, expected, positions.numel());
  if (result.origin.is_tapped) {
    report.message = fmt::format("{}'s {}", result.origin.op, report.message);
  }
  return report;
}

// Repairs if the policy says so, explains, and tells the monitor.
void conclude(const Result& result, Report& report, c10::function_ref<bool()> mend) {
  Guard& guard = result.guard;
  result.origin.has_fault = true;
  if (auto decay = result.origin.find_decay ? result.origin.find_decay() : std::nullopt) {
    decay->operator_name = report.operator_name;
    report = std::move(*decay);
    report.message += " checknn.scrub can pack it again.";
  } else if (report.cause == Cause::transient) {
    report.message += " A second run was correct, so the fault was transient.";
  } else {
    report.message += report.cause == Cause::persistent
                          ? " A second run was wrong too, so the fault is persistent: suspect this "
                            "machine or its kernels. "
                          : " A second run was as far off, so the kernel is broken or very "
                            "inaccurate on these operands. ";
    report.message += result.origin.description();
  }
  if (report.cause == Cause::inaccurate && !guard.monitor().strict()) {
    report.layer = guard.name();
    report.message += " The result stands. Use strict=True to treat this as a fault.";
    guard.monitor()._doubt(report, result.origin.signature().bucket);
    return;
  }
  const Exhibit exhibit = exhibit_of(result);
  report.message += result.origin.is_late ? " Later operators may have read the wrong values." : "";
  if (guard.repairs()) {
    report.repaired = !result.origin.is_late && mend();
    report.message +=
        report.repaired ? " The result has been repaired." : " The result could not be repaired.";
  } else {
    report.message += " Use on_mismatch=\"repair\" to recompute and go on.";
  }
  guard.resolve(report, exhibit);
}

void conclude(const Result& result, Check& check, const Screening& screening,
              const Verdict& verdict, Cause cause) {
  const auto wrong = [&](const at::Tensor& values) { return values.masked_select(verdict.wrong); };
  Report report =
      describe(result,
               {wrong(verdict.evidence.positions), wrong(verdict.found),
                wrong(verdict.evidence.exact), verdict.wrong.any(/*dim=*/1).sum().item<int64_t>()},
               cause);
  report.syndrome = screening.syndrome;
  report.threshold = screening.threshold;
  conclude(result, report, [&] { return repair(result, check, verdict); });
}

}  // namespace

const at::Tensor& Result::to_mend() const {
  if (hasher != nullptr) {
    hasher->start_over();
  }
  return tensor;
}

void Result::pass_over(int64_t rows) const {
  if (rows > 0 && origin.is_tapped) {
    origin.unjudged += rows;
  } else if (rows > 0) {
    guard.counters().unchecked += rows;
  }
}

std::optional<Schedule::Turn> Result::audit_turn() const {
  Monitor& monitor = guard.monitor();
  if (origin.has_fault || monitor.audit() == 0) {
    return std::nullopt;
  }
  Signature signature = origin.signature();
  const uint64_t which = std::hash<std::string_view>()(name);
  return monitor._schedule().turn_for({signature.exact ^ which, signature.bucket ^ which});
}

bool settle(const Result& result, Check& check, const Screening& screening) {
  Counters& counters = result.guard.counters();
  counters.checks.fetch_add(1, std::memory_order_relaxed);
  result.pass_over(screening.unchecked);
  if (screening.suspects.empty()) {
    return false;
  }

  const Verdict verdict = confirm(result, check, screening);
  result.pass_over(verdict.unchecked);
  if (verdict.cause) {
    conclude(result, check, screening, verdict, *verdict.cause);
    return false;
  }
  const bool cleared = verdict.unchecked < std::ssize(screening.suspects);
  counters.cleared += cleared ? 1 : 0;
  return cleared;
}

void settle_audit(const Result& result, Check& check, const Screening& screening) {
  if (screening.suspects.empty()) {
    return;
  }
  if (const Verdict verdict = confirm(result, check, screening); verdict.cause) {
    conclude(result, check, screening, verdict, *verdict.cause);
  }
}

void settle_exactly(const Result& result, const at::Tensor& expected) {
  if (result.tensor.sizes() != expected.sizes()) {
    Report report{
        .stage = result.stage,
        .tensor = std::string(result.name),
        .message = fmt::format("{}'s {} has the shape {}, expected {}.", result.origin.op,
                               result.name, result.tensor.sizes().vec(), expected.sizes().vec()),
        .operator_name = std::string(result.origin.op)};
    conclude(result, report, [] { return false; });
    return;
  }
  if (have_same_bits(result.tensor, expected)) {
    ++result.guard.counters().cleared;
    return;
  }
  const auto wrong = differences(result.tensor, expected);
  const at::Tensor again = result.run_again();
  const bool repeats =
      again.sizes() == expected.sizes() && has_any(wrong & differences(again, expected));
  Report report = describe(result, errors_where(wrong, result.tensor, expected),
                           repeats ? Cause::persistent : Cause::transient);
  conclude(result, report, [&] {
    copy_bits(result.to_mend(), expected);
    return have_same_bits(result.tensor, expected);
  });
}

void settle_second_run(const Result& result, const at::Tensor& found) {
  Report report =
      describe(result, errors_where(differences(found, result.tensor), found, result.tensor),
               Cause::transient);
  report.repaired = true;
  report.message += " That was in checknn's own second run. The result itself is intact.";
  result.origin.has_fault = true;
  result.guard.resolve(report, exhibit_of(result));
}

at::Tensor differences(const at::Tensor& a, const at::Tensor& b) {
  const auto bytes_of = [](const at::Tensor& tensor) {
    const at::Tensor copy = at::empty(tensor.sizes(), tensor.options());
    copy_bits(copy, tensor);
    return copy.view({-1, 1}).view(at::kByte);
  };
  return bytes_of(a).ne(bytes_of(b)).any(/*dim=*/1).view(a.sizes());
}

at::Tensor rows_of(const at::Tensor& tensor) { return Matrices::rows_of(tensor).tensor()[0][0]; }

Screening screening_of(const at::Tensor& syndromes, const at::Tensor& thresholds) {
  Screening screening;
  const auto tripped = ~(syndromes <= thresholds);
  const auto rows = tripped.any(/*dim=*/1).nonzero().flatten();
  screening.suspects.assign(rows.const_data_ptr<int64_t>(),
                            rows.const_data_ptr<int64_t>() + rows.numel());
  if (!screening.suspects.empty()) {
    const auto worst = syndromes.masked_fill(~tripped, 0).argmax();
    screening.note(syndromes.take(worst).item<double>(),
                   thresholds.expand_as(syndromes).take(worst).item<double>());
  }
  return screening;
}

at::Tensor positions_of(const at::Tensor& tensor) {
  return at::arange(tensor.numel(), at::kLong).view(tensor.sizes());
}

}  // namespace checknn::detail
