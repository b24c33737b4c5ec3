// Code, Report, Stats and Monitor: the classes that Python users hold directly.

#include <fmt/format.h>
#include <pybind11/stl/filesystem.h>

#include "bindings.h"
#include "checknn/codes/code.h"
#include "checknn/monitor/monitor.h"
#include "checknn/rules/method.h"

namespace checknn::bindings {
namespace {

using namespace pybind11::literals;

// Converts an argument, or says in a sentence what it should have been.
template <class T>
T as(const py::object& given, std::string_view name) {
  std::string_view kind = "a function";
  if constexpr (std::is_same_v<T, std::string> || std::is_same_v<T, std::filesystem::path>) {
    kind = std::is_same_v<T, std::string> ? "a string" : "a path";
  } else if constexpr (std::is_arithmetic_v<T>) {
    kind = std::is_same_v<T, bool> ? "True or False"
                                   : (std::is_integral_v<T> ? "a whole number" : "a number");
  }
  py::detail::make_caster<T> caster;
  TORCH_CHECK_TYPE(!given.is_none() && caster.load(given, /*convert=*/!std::is_same_v<T, bool>),
                   "checknn: ", name, " must be ", kind, ", but got ",
                   Py_TYPE(given.ptr())->tp_name);
  return py::detail::cast_op<T>(std::move(caster));
}

void bind_code(py::module_& module) {
  const auto state_of = [](const Code& code) {
    return std::pair(code._taps().family, code._taps().arguments);
  };
  py::class_<Code>(module, "Code",
                   "A linear error-detecting code over the reals, for vectors of any size.")
      .def_static(
          "dft",
          [](const py::object& data, const py::object& parities, const py::object& memory) {
            return Code::dft(as<int64_t>(data, "data"), as<int64_t>(parities, "parities"),
                             as<int64_t>(memory, "memory"));
          },
          "data"_a = 256, "parities"_a = 2, "memory"_a = 1,
          "A terminated convolutional code with `parities` parities for each block of `data` "
          "values. Each block also enters the parities of the next `memory` blocks.")
      .def_static(
          "bch",
          [](const py::object& length, const py::object& errors) {
            return Code::bch(as<int64_t>(length, "length"), as<int64_t>(errors, "errors"));
          },
          "length"_a, "errors"_a,
          "The binary BCH code of `length` symbols that corrects `errors` errors, and so "
          "detects twice as many, read over the reals.")
      .def(
          "matrix",
          [](const Code& code, const py::object& size) {
            return code.matrix(as<int64_t>(size, "size"));
          },
          "size"_a, "Γ in float64: a row per parity, a column per value.")
      .def_property_readonly("data", &Code::data, "Values in a block.")
      .def_property_readonly("parities", &Code::parities, "Parities for each block.")
      .def_property_readonly("memory", &Code::memory, "Later parity blocks that a block enters.")
      .def_property_readonly(
          "guaranteed_errors", &Code::guaranteed_errors,
          "Any this many wrong values in a vector, or fewer, change its parities.")
      .def("__hash__", [=](const Code& code) { return py::hash(py::str(code.str())); })
      .def("__eq__", std::equal_to<Code>(), py::is_operator())
      .def("__repr__", &Code::str)
      .def(py::pickle(state_of, [](const std::pair<std::string, std::vector<int64_t>>& state) {
        const auto& [family, given] = state;
        return family == "bch" ? Code::bch(given.at(0), given.at(1))
                               : Code::dft(given.at(0), given.at(1), given.at(2));
      }));
}

// JSON has no infinity.
std::optional<double> if_finite(double value) {
  return std::isfinite(value) ? std::optional(value) : std::nullopt;
}

py::dict to_dict(const Report& report) {
  return py::dict("layer"_a = report.layer, "stage"_a = to_string(report.stage),
                  "cause"_a = to_string(report.cause), "tensor"_a = report.tensor,
                  "locations"_a = report.locations, "rows"_a = report.rows,
                  "syndrome"_a = if_finite(report.syndrome),
                  "threshold"_a = if_finite(report.threshold), "repaired"_a = report.repaired,
                  "message"_a = report.message, "rank"_a = report.rank, "host"_a = report.host,
                  "operator"_a = report.operator_name, "evidence"_a = report.evidence);
}

Report from_dict(const py::dict& fields) {
  const auto text = [&](const char* key) { return fields[key].cast<std::string>(); };
  const auto number = [&](const char* key) {
    return fields[key].cast<std::optional<double>>().value_or(
        std::numeric_limits<double>::infinity());
  };
  return {.layer = text("layer"),
          .stage = parse_stage(text("stage")),
          .cause = parse_cause(text("cause")),
          .tensor = text("tensor"),
          .locations = fields["locations"].cast<std::vector<Index>>(),
          .rows = fields["rows"].cast<int64_t>(),
          .syndrome = number("syndrome"),
          .threshold = number("threshold"),
          .repaired = fields["repaired"].cast<bool>(),
          .message = text("message"),
          .rank = fields["rank"].cast<int64_t>(),
          .host = text("host"),
          .operator_name = fields.contains("operator") ? text("operator") : "",
          .evidence = fields.contains("evidence") ? text("evidence") : ""};
}

py::list locations_of(const Report& report) {
  py::list locations;
  for (const Index& index : report.locations) {
    locations.append(py::tuple(py::cast(index)));
  }
  return locations;
}

void bind_report(py::module_& module) {
  py::class_<Report>(module, "Report", "One fault.")
      .def_readonly("layer", &Report::layer, "The layer's qualified name.")
      .def_property_readonly(
          "stage", [](const Report& report) { return to_string(report.stage); },
          "forward, backward, weight_grad, update, weights or saved_input.")
      .def_property_readonly(
          "cause", [](const Report& report) { return to_string(report.cause); },
          "transient, persistent or memory. For a doubt, inaccurate or unconfirmed.")
      .def_readonly("operator", &Report::operator_name,
                    "Such as aten::addmm. Empty if no operator was running.")
      .def_readonly("tensor", &Report::tensor, "Which of the layer's tensors was wrong.")
      .def_property_readonly("locations", locations_of,
                             "Its first 512 wrong elements, where they are known.")
      .def_readonly("rows", &Report::rows,
                    "How many rows of a result were found wrong: zero for memory.")
      .def_readonly("syndrome", &Report::syndrome, "The size of the disagreement.")
      .def_readonly("threshold", &Report::threshold,
                    "What rounding could explain: zero for exact checks.")
      .def_readonly("repaired", &Report::repaired, "Whether the wrong values were put right.")
      .def_readonly("message", &Report::message, "What happened, and what to do.")
      .def_readonly("rank", &Report::rank, "The process's rank, or 0 outside of a distributed job.")
      .def_readonly("evidence", &Report::evidence, "The path of the file that it left, or nothing.")
      .def_readonly("host", &Report::host, "The machine's name.")
      .def("to_dict", to_dict,
           "The report as strict JSON types: a number that is not finite becomes None.")
      .def_static("_from_dict", from_dict)
      .def("__str__", [](const Report& report) { return report.message; })
      .def("__repr__",
           [](const Report& report) { return fmt::format("<Report {}>", report.message); })
      .def(py::pickle(&to_dict, &from_dict));
}

void bind_stats(py::module_& module) {
  py::class_<Stats>(module, "Stats", "A monitor's counts at one moment.")
      .def_readonly("checks", &Stats::checks, "Results that were checked.")
      .def_readonly("cleared", &Stats::cleared, "Suspicions that turned out to be rounding.")
      .def_readonly("faults", &Stats::faults, "Faults that were reported.")
      .def_readonly("repaired", &Stats::repaired, "Faults that were repaired.")
      .def_readonly("unchecked", &Stats::unchecked,
                    "Rows, calls or steps that could not be checked.")
      .def_readonly("unwatched", &Stats::unwatched, "Results that could not be guarded in memory.")
      .def_readonly("doubts", &Stats::doubts, "Results that were far off, but not provably wrong.")
      .def_readonly("skipped", &Stats::skipped, "Calls and steps that sampling passed over.")
      .def_readonly("unaudited", &Stats::unaudited,
                    "Audits that were due, but too dear or impossible.")
      .def("__eq__", std::equal_to<Stats>(), py::is_operator())
      .def("__repr__", [](const Stats& stats) {
        return fmt::format(
            "Stats(checks={}, cleared={}, faults={}, repaired={}, unchecked={}, unwatched={}, "
            "doubts={}, skipped={}, unaudited={})",
            stats.checks, stats.cleared, stats.faults, stats.repaired, stats.unchecked,
            stats.unwatched, stats.doubts, stats.skipped, stats.unaudited);
      });
}

// A callback gets a report of its own, which it may keep.
using ReportCallback = std::function<void(Report)>;

py::tuple counts_of(const Coverage& coverage) {
  py::dict operators;
  for (const auto& [name, each] : coverage.operators) {
    operators[py::str(name)] = py::make_tuple(each.calls, each.values, to_string(each.method),
                                              each.unchecked, each.unaudited, each.guarded);
  }
  py::dict modules;
  for (const auto& [name, each] : coverage.modules) {
    modules[py::str(name)] = py::make_tuple(each.checked, each.unchecked);
  }
  return py::make_tuple(operators, modules);
}

template <class T>
auto setter(void (Monitor::*set)(T), std::string_view name) {
  return [=](Monitor& monitor, const py::object& given) { (monitor.*set)(as<T>(given, name)); };
}

std::optional<std::filesystem::path> evidence_of(const Monitor& monitor) {
  return monitor.evidence().empty() ? std::nullopt : std::optional(monitor.evidence());
}

// Format 1 was the policy alone, as a string.
constexpr int kMonitorFormat = 2;

py::object settings_of(const Monitor& monitor) {
  return py::dict("format"_a = kMonitorFormat, "on_mismatch"_a = to_string(monitor.on_mismatch()),
                  "audit"_a = monitor.audit(), "strict"_a = monitor.strict(),
                  "every"_a = monitor.every(), "evidence"_a = monitor.evidence().string(),
                  "evidence_limit"_a = monitor.evidence_limit());
}

std::shared_ptr<Monitor> monitor_from(const py::object& settings) {
  if (py::isinstance<py::str>(settings)) {
    return std::make_shared<Monitor>(parse_policy(settings.cast<std::string>()));
  }
  TORCH_CHECK_VALUE(settings["format"].cast<int>() <= kMonitorFormat,
                    "checknn: a later release saved this monitor. Upgrade checknn.");
  auto monitor =
      std::make_shared<Monitor>(parse_policy(settings["on_mismatch"].cast<std::string>()));
  monitor->set_audit(settings["audit"].cast<double>());
  monitor->set_strict(settings["strict"].cast<bool>());
  monitor->set_every(settings["every"].cast<int64_t>());
  monitor->_restore_evidence(settings["evidence"].cast<std::string>());
  monitor->set_evidence_limit(settings["evidence_limit"].cast<int64_t>());
  return monitor;
}

void bind_monitor(py::module_& module) {
  const auto make = [](const py::object& policy) {
    return std::make_shared<Monitor>(parse_policy(as<std::string>(policy, "on_mismatch")));
  };
  const auto policy_of = [](const Monitor& monitor) {
    return std::string(to_string(monitor.on_mismatch()));
  };
  py::class_<Monitor, std::shared_ptr<Monitor>>(module, "Monitor",
                                                "Collects the faults of some layers and decides "
                                                "what happens next. A copy or a pickle keeps the "
                                                "settings alone.")
      .def(py::init(make), "on_mismatch"_a = "raise")
      .def_property(
          "on_mismatch", policy_of,
          [](Monitor& monitor, const py::object& policy) {
            monitor.set_on_mismatch(parse_policy(as<std::string>(policy, "on_mismatch")));
          },
          "raise, log or repair.")
      .def_property_readonly("reports", py::cpp_function(&Monitor::reports, WithoutGil()),
                             "The latest 1,000 reports, oldest first.")
      .def_property("audit", &Monitor::audit, setter(&Monitor::set_audit, "audit"),
                    "The share of time that goes to comparing results with float64.")
      .def_property("strict", &Monitor::strict, setter(&Monitor::set_strict, "strict"),
                    "Whether a doubt is treated as a fault.")
      .def_property("every", &Monitor::every, setter(&Monitor::set_every, "every"),
                    "One call or step in this many is checked.")
      .def_property(
          "evidence", evidence_of,
          [](Monitor& monitor, const py::object& folder) {
            monitor.set_evidence(folder.is_none() ? ""
                                                  : as<std::filesystem::path>(folder, "evidence"));
          },
          "The folder in which each fault leaves a file, or None.")
      .def_property("evidence_limit", &Monitor::evidence_limit,
                    setter(&Monitor::set_evidence_limit, "evidence_limit"),
                    "The most bytes of evidence in that folder.")
      .def_property_readonly("doubts", py::cpp_function(&Monitor::doubts, WithoutGil()),
                             "The first doubt for each operator and kind of operands.")
      .def("_coverage", [](const Monitor& monitor) { return counts_of(monitor.coverage()); })
      .def("_announce", &Monitor::_announce, WithoutGil())
      .def("_inherit_budget",
           [](Monitor& monitor, Monitor& earlier) {
             monitor._schedule().inherit(earlier._schedule());
           })
      .def("_restart_audit", [](Monitor& monitor) { monitor._schedule().restart(); })
      .def_property_readonly("stats", &Monitor::stats, "The counts so far.")
      .def(
          "subscribe",
          [](Monitor& monitor, const py::object& given) {
            auto callback = as<ReportCallback>(given, "callback");
            const py::gil_scoped_release without_gil;
            return monitor.subscribe(std::move(callback));
          },
          "callback"_a,
          "Calls `callback` with each report, before any exception. Returns a token for "
          "`unsubscribe`.")
      .def(
          "unsubscribe",
          [](Monitor& monitor, const py::object& given) {
            const auto token = as<int64_t>(given, "token");
            const py::gil_scoped_release without_gil;
            monitor.unsubscribe(token);
          },
          "token"_a, "Ends a subscription.")
      .def(
          "_defer_with",
          [](Monitor& monitor, std::function<bool(Report)> defer) {
            monitor._defer_with(std::move(defer));
          },
          WithoutGil())
      .def("_mute", &Monitor::_mute)
      .def("__repr__",
           [=](const Monitor& monitor) {
             return fmt::format("Monitor(on_mismatch='{}')", policy_of(monitor));
           })
      .def(py::pickle(&settings_of, &monitor_from));
  py::class_<detail::CoverageCounter, std::shared_ptr<detail::CoverageCounter>>(module, "Survey")
      .def(py::init())
      .def("read",
           [](const detail::CoverageCounter& counter) { return counts_of(counter.read()); });
}

}  // namespace

void bind_values(py::module_& module) {
  bind_code(module);
  bind_report(module);
  bind_stats(module);
  bind_monitor(module);
  module.def("method_number", [](const py::object& name) {
    return static_cast<int>(parse_method(as<std::string>(name, "method")));
  });
}

}  // namespace checknn::bindings
