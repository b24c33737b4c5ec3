#include "checknn/optim/reports.h"

#include <ATen/ATen.h>
#include <fmt/format.h>

#include "checknn/monitor/errors.h"

namespace checknn::detail {
namespace {

Report report_of(std::string name, Cause cause, std::string message,
                 const Screening& mismatch = {}) {
  return {.stage = Stage::update,
          .cause = cause,
          .tensor = std::move(name),
          .rows = std::ssize(mismatch.suspects),
          .syndrome = mismatch.syndrome,
          .threshold = mismatch.threshold,
          .message = std::move(message)};
}

// The old weights are gone, so the step cannot be run again. Instead, halve a copy of the new ones
// with the operator that updates are made of. That is exact on a sound machine.
Cause diagnose(const Guarded& parameter) {
  const auto values = parameter.tensor.nan_to_num(0, 0, 0);
  auto halved = values.clone().add_(values, /*alpha=*/-0.5);
  parameter.guard->pass({.stage = Stage::update, .name = parameter.name, .is_repeat = true},
                        halved);
  const auto error = (halved.cpu().to(at::kDouble) - values.cpu().to(at::kDouble) / 2).abs();
  const bool sound = (error <= precision_of(values.scalar_type()).tiny).all().item<bool>();
  return sound ? Cause::transient : Cause::persistent;
}

Report report_rows(const std::string& name, const Screening& mismatch, std::string_view unit) {
  const size_t count = mismatch.suspects.size();
  return report_of(
      name, Cause::unconfirmed,
      fmt::format("the optimizer's step left {} {}{} of {} wrong, beginning with {} {}. The "
                  "old values are gone: reload a checkpoint.",
                  count, unit, count == 1 ? "" : "s", printable(name), unit,
                  mismatch.suspects.front()),
      mismatch);
}

// If just one element of the weight is wrong, names it in the report, and may put it right.
void locate_and_repair(Report& report, const Guarded& parameter, const Reading& reading,
                       const PredictedParities& expected, const Encoding& observed,
                       const Screening& mismatch) {
  const at::Tensor& weight = parameter.tensor;
  const int64_t row = mismatch.suspects.front();
  const auto located =
      mismatch.suspects.size() == 1 ? expected.locate(reading.rows(), row, observed) : std::nullopt;
  if (!located || row * observed.columns + located->first >= weight.numel()) {
    return;
  }
  const Index index = reading.index_of(row * observed.columns + located->first);
  const at::Tensor element = element_at(weight, index);
  const at::Tensor found = element.clone();
  report.locations = {index};
  report.message = describe_error(parameter.name, index, found.item<double>(), located->second, 1);
  const bool repairs = parameter.guard->repairs();
  if (repairs && reading.may_repair) {
    std::ignore = attempt([&] {
      element.fill_(located->second);
      Encoding mended = encode(as_matrix(reading.rows()), observed.code);
      mended.is_from_device = observed.is_from_device;
      report.repaired = expected.compare(mended, weight.scalar_type()).suspects.empty();
    });
    if (!report.repaired) {
      element.copy_(found);
    }
  }
  report.message += report.repaired ? " It has been put right to within rounding."
                    : repairs       ? " It could not be repaired: reload a checkpoint."
                                    : " Use on_mismatch=\"repair\" to put such an element right.";
}

// The checksums are those of the wrong value, and left as they are they would restore it.
void accept_repair(const at::Tensor& weight) {
  const auto holders = holders_of(weight);
  if (attempt([&] { Backend::of(weight).accept({holders.begin(), holders.end()}); })) {
    for (const Holder& holder : holders) {
      holder.stored->after_write({}, /*will_be_announced=*/false);
    }
  }
}

}  // namespace

void conclude_step(const Guarded& parameter, const std::vector<Comparison>& comparisons,
                   const Reading& reading) {
  for (const auto& [name, expected, observed] : comparisons) {
    const Screening mismatch = expected.compare(*observed, parameter.tensor.scalar_type());
    parameter.guard->counters().unchecked += mismatch.unchecked;
    if (mismatch.suspects.empty()) {
      continue;
    }
    // Whatever fails from here on, the report must still go out.
    Report report = report_rows(name.empty() ? parameter.name : parameter.name + "." + name,
                                mismatch, reading.unit);
    std::ignore = attempt([&] { report.cause = diagnose(parameter); });
    if (name.empty()) {
      std::ignore = attempt([&, &predicted = expected, &found = *observed] {
        locate_and_repair(report, parameter, reading, predicted, found, mismatch);
      });
    }
    if (report.repaired) {
      accept_repair(parameter.tensor);
    }
    parameter.guard->resolve(report);
    return;
  }
}

void doubt_step(const Guarded& first, const std::string& buffer, const Screening& mismatch) {
  Report report = report_of(
      buffer.empty() ? first.name : first.name + "." + buffer, Cause::inaccurate,
      fmt::format(
          "the optimizer's step left {} blocks of {} slightly off, by up to {:.3g} times what we "
          "allow for rounding. This device's kernel may round in a way of its own.",
          mismatch.suspects.size(), buffer.empty() ? "the weights" : printable(buffer),
          mismatch.worst_ratio),
      mismatch);
  if (first.guard->monitor().strict()) {
    return first.guard->resolve(report);
  }
  report.layer = first.guard->name();
  report.message += " The step stands. Use strict=True to treat this as a fault.";
  first.guard->monitor()._doubt(report, std::hash<std::string>()("step " + buffer));
}

void report_idle_step(const Guarded& parameter) {
  Report report =
      report_of(parameter.name, Cause::persistent,
                fmt::format("the optimizer's step did nothing to {}, though it should have. "
                            "Suspect the optimizer's kernel.",
                            printable(parameter.name)));
  parameter.guard->resolve(report);
}

}  // namespace checknn::detail
