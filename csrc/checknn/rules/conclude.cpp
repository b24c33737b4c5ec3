#include "checknn/rules/conclude.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

namespace checknn::detail {
namespace {

// Two float64 references may sum in different orders.
constexpr double kBetweenReferences = 1e-9;

bool is_doubt(const Guard& guard, const Report& report) {
  return (report.cause == Cause::inaccurate || report.cause == Cause::unconfirmed) &&
         !guard.monitor().strict();
}

uint64_t kind_of_doubt(const Origin& origin, const Report& report) {
  return origin.signature().bucket + static_cast<uint64_t>(report.cause);
}

void doubt(Guard& guard, const Origin& origin, Report report) {
  report.layer = guard.name();
  report.message += " The result stands. Use strict=True to treat this as a fault.";
  guard.monitor()._doubt(report, kind_of_doubt(origin, report));
}

std::string explanation_of(const Origin& origin, Cause cause) {
  if (cause == Cause::transient) {
    return "A second run was correct, so the fault was transient.";
  }
  return (cause == Cause::persistent
              ? "A second run was wrong too, so the fault is persistent: suspect this machine or "
                "its kernels. "
              : "A second run was as far off, so the kernel is broken or very inaccurate on these "
                "operands. ") +
         origin.description();
}

std::string explanation_of(const Origin& origin, std::string_view failure) {
  return fmt::format("That could be neither confirmed nor cleared: {}. {}", failure,
                     origin.description());
}

bool expects_the_same(const Suspicion& earlier, const Errors& errors) {
  const at::Tensor expected = errors.expected.masked_select(errors.positions == earlier.position);
  return has_any(expected.isclose(at::scalar_tensor(earlier.expected, at::kDouble),
                                  kBetweenReferences, /*atol=*/0, /*equal_nan=*/true));
}

// No run of such a call need agree with any other.
bool is_excused_by_race(Guard& guard, Origin& origin) {
  if (!origin.has_raced()) {
    return false;
  }
  origin.has_fault = true;
  guard.skip("a call while another thread is changing the weights");
  return true;
}

// What the recheck has not found again, or could not look at.
void dismiss(Origin& origin, Suspicion& suspicion, const std::optional<std::string>& failure) {
  Guard& guard = *suspicion.guard;
  Report& report = suspicion.report;
  if (!failure && report.cause == Cause::inaccurate) {
    ++guard.counters().cleared;
    return;
  }
  origin.has_fault = true;
  if (!failure) {
    report_intact(guard, origin, report, "reference, which was right the second time", {});
    return;
  }
  report.cause = Cause::unconfirmed;
  report.message += fmt::format(" {}", explanation_of(origin, *failure));
  is_doubt(guard, report) ? doubt(guard, origin, report) : guard.resolve(report);
}

}  // namespace

Errors errors_where(const at::Tensor& wrong, const at::Tensor& found, const at::Tensor& expected) {
  const auto shown = [&](const at::Tensor& tensor) {
    const auto values = tensor.flatten().index({wrong.flatten()});
    return (values.is_complex() ? values.abs() : values).to(at::kDouble);
  };
  return {wrong.flatten().nonzero().flatten(), shown(found), shown(expected),
          rows_of(wrong).any(/*dim=*/1).sum().item<int64_t>()};
}

Report describe(const Result& result, Cause cause, std::string_view what) {
  const Origin& origin = result.origin;
  const bool names_operator = origin.layer == nullptr && !origin.op.empty();
  return {.stage = result.stage,
          .cause = cause,
          .tensor = std::string(result.name),
          .message = fmt::format("{}{}{}{}", names_operator ? origin.op : "",
                                 names_operator ? "'s " : "", result.name, what),
          .operator_name = std::string(origin.op)};
}

Report describe(const Result& result, Cause cause, const Errors& errors) {
  const auto [positions, order] = errors.positions.sort();
  std::vector<Index> locations;
  for (int64_t i = 0; i < std::min<int64_t>(positions.numel(), Report::kMostLocations); ++i) {
    locations.push_back(result.index_of(positions.const_data_ptr<int64_t>()[i]));
  }
  const auto first = order[0].item<int64_t>();
  const auto found = errors.found[first].item<double>();
  const auto expected = errors.expected[first].item<double>();
  Report report = describe(
      result, cause, describe_error({}, locations.front(), found, expected, positions.numel()));
  report.locations = std::move(locations);
  report.rows = errors.rows;
  report.syndrome = std::abs(found - expected);
  return report;
}

void report_wrong(const Result& result, Report report, std::string_view explanation, Mend mend) {
  Guard& guard = result.guard;
  Origin& origin = result.origin;
  origin.has_fault = true;
  for (Suspicion& suspicion : origin.suspicions) {
    suspicion.is_settled = suspicion.is_settled || suspicion.result == result.identity();
  }
  if (is_excused_by_race(guard, origin)) {
    return;
  }
  std::optional<Report> decay;
  Evidence evidence;
  // Whatever fails from here on, the report must still go out.
  std::ignore = attempt([&] { decay = origin.find_decay ? origin.find_decay() : std::nullopt; });
  if (decay) {
    decay->operator_name = report.operator_name;
    report = std::move(*decay);
    report.message += " checknn.scrub can pack it again.";
  } else {
    report.message += fmt::format(" {}", explanation);
  }
  if (is_doubt(guard, report)) {
    doubt(guard, origin, std::move(report));
    return;
  }
  std::ignore = attempt([&] { evidence = evidence_of(result); });
  report.message += origin.is_late ? " Later operators may have read the wrong values." : "";
  if (guard.repairs()) {
    const auto failure = attempt([&] {
      if (mend && !origin.is_late && mend()) {
        origin.write_back();
        report.repaired = true;
      }
    });
    report.message += report.repaired ? " The result has been repaired."
                                      : fmt::format(" The result could not be repaired{}{}.",
                                                    failure ? ": " : "", failure.value_or(""));
  } else if (mend) {
    report.message += " Use on_mismatch=\"repair\" to recompute and go on.";
  }
  guard.resolve(report, evidence);
}

void conclude(const Result& result, Report report, const Errors& errors, Mend mend) {
  Origin& origin = result.origin;
  const bool rests_on_reference = report.cause != Cause::transient;
  const bool is_old_news = is_doubt(result.guard, report) &&
                           result.guard.monitor()._has_doubted(kind_of_doubt(origin, report));
  if (origin.pass == Origin::Pass::first && rests_on_reference && !is_old_news) {
    origin.suspicions.push_back({&result.guard, result.identity(), std::move(report),
                                 errors.positions[0].item<int64_t>(),
                                 errors.expected[0].item<double>(), origin.audited});
    return;
  }
  if (origin.pass == Origin::Pass::recheck) {
    const auto is_of_result = [&](const Suspicion& s) { return s.result == result.identity(); };
    const auto agrees = [&](const Suspicion& s) {
      return is_of_result(s) && expects_the_same(s, errors);
    };
    if (std::ranges::none_of(origin.suspicions, is_of_result)) {
      return;  // The first pass has reported it.
    }
    if (rests_on_reference && std::ranges::none_of(origin.suspicions, agrees)) {
      mend = nullptr;
    }
  }
  const std::string explanation = explanation_of(origin, report.cause);
  report_wrong(result, std::move(report), explanation, mend);
}

void report_intact(Guard& guard, Origin& origin, Report report, std::string_view where,
                   const Evidence& evidence) {
  origin.has_fault = true;
  if (is_excused_by_race(guard, origin)) {
    return;
  }
  report.cause = Cause::transient;
  report.repaired = true;
  report.message +=
      fmt::format(" The fault was in checknn's own {}. The result itself is intact.", where);
  guard.resolve(report, evidence);
}

void report_unconfirmed(const Result& result, std::string_view reason) {
  report_wrong(result, describe(result, Cause::unconfirmed, " did not pass its screen."),
               explanation_of(result.origin, reason), nullptr);
}

std::optional<std::string> with_recheck(Origin& origin, c10::function_ref<void()> checks) {
  origin.pass = Origin::Pass::first;
  auto failure = attempt(checks);
  if (!origin.suspicions.empty()) {
    origin.pass = Origin::Pass::recheck;
    const auto second_failure = attempt(checks);
    for (Suspicion& suspicion : std::exchange(origin.suspicions, {})) {
      if (!suspicion.is_settled) {
        dismiss(origin, suspicion, second_failure);
      }
    }
  }
  origin.pass = Origin::Pass::only;
  return failure;
}

}  // namespace checknn::detail
