#include <ATen/ATen.h>
#include <c10/util/hash.h>

#include "checknn/backends/arithmetic.h"
#include "checknn/backends/backends.h"
#include "checknn/backends/choice.h"
#include "checknn/backends/device_call.h"
#include "checknn/backends/flat_buffer.h"
#include "checknn/backends/pending.h"
#include "checknn/backends/stored.h"
#include "checknn/kernels/reference.h"
#include "checknn/optim/optimizers.h"
#include "checknn/optim/reports.h"

namespace checknn::detail {
namespace {

constexpr std::string_view kFlatRow = "256-value block";

TensorVector tensors_of(const Holders& holders) {
  TensorVector tensors;
  std::ranges::transform(holders, std::back_inserter(tensors), &Holder::whole);
  return tensors;
}

std::vector<EncodedGroup> encode_groups(const TensorVector& x, const TensorVector& y,
                                        const std::optional<Formula>& formula, bool needs_values) {
  std::vector<EncodedGroup> groups;
  const auto encode = [&](const Screens& screens) {
    groups = screens.encode_groups(x, y, formula);
  };
  needs_values ? encode(aten_screens()) : with_screens(x, encode);
  return groups;
}

// A group for each list. The formula is of the second and the last, so those are read together.
std::vector<EncodedGroup> encode_lists(const std::vector<Holders>& lists,
                                       const std::optional<Formula>& formula) {
  const auto alone = [](const Holders& list) {
    return encode_groups(tensors_of(list), {}, std::nullopt, /*needs_values=*/false).front();
  };
  std::vector<EncodedGroup> groups;
  if (!formula) {
    std::ranges::transform(lists, std::back_inserter(groups), alone);
    return groups;
  }
  groups.push_back(alone(lists.front()));
  const auto pair = encode_groups(tensors_of(lists[1]), tensors_of(lists.back()), formula,
                                  /*needs_values=*/false);
  groups.push_back(pair.front());
  std::transform(lists.begin() + 2, lists.end() - 1, std::back_inserter(groups), alone);
  groups.push_back(pair.back());
  return groups;
}

// It changes whenever any of these tensors does.
uint64_t version_of(const Holders& holders) {
  uint64_t version = 0;
  for (const Holder& holder : holders) {
    const auto sums = sums_of(holder);
    version = c10::hash_combine(version, c10::twang_mix64(sums ? sums->number : WordSums().number));
  }
  return version;
}

// A step cannot be run again. But a fault is as a rule in one place, and a vendor's way of rounding
// is everywhere and slight: within what steps in TF32, or a few more in 16 bits, would give.
bool doubts_arithmetic(const Guarded& first, const Comparison& comparison) {
  constexpr int64_t kFewestRows = 4;
  constexpr int64_t kOneRowIn = 8;
  const auto dtype = first.tensor.scalar_type();
  const int64_t rows = comparison.observed->parity.size(2);
  const Screening mismatch = comparison.expected.rows_on_host(0, rows).compare(
      comparison.observed->rows_on_host(0, rows), dtype);
  if (std::ssize(mismatch.suspects) < std::max(kFewestRows, rows / kOneRowIn) ||
      !(mismatch.worst_ratio <= (c10::elementSize(dtype) == 2 ? 4 : 128))) {
    return false;
  }
  doubt_step(first, comparison.name, mismatch);
  return true;
}

void confirm_step(const std::vector<Guarded>& parameters, std::vector<Comparison> all,
                  bool is_late) {
  std::erase_if(all,
                [&](const Comparison& each) { return doubts_arithmetic(parameters[0], each); });
  std::vector<std::function<void()>> verdicts;
  for (int64_t first_row = 0; const Guarded& parameter : parameters) {
    const int64_t rows = divide_up(parameter.tensor.numel(), kFlatWidth);
    const auto judge = [&, first_row, rows] {
      const at::Tensor& weight = parameter.tensor;
      std::vector<Comparison> own;
      own.reserve(all.size());
      for (const auto& [name, expected, observed] : all) {
        own.push_back({name, expected.rows_on_host(first_row, rows),
                       std::make_shared<Encoding>(observed->rows_on_host(first_row, rows))});
      }
      const auto index_of = [&](int64_t position) {
        return index_in_memory(position, weight.sizes(), weight.strides());
      };
      conclude_step(parameter, own,
                    {[&] { return end_to_end({weight}).cpu(); }, index_of, !is_late, kFlatRow});
    };
    verdicts.emplace_back(
        [&parameter, judge] { parameter.guard->run_or_skip("a suspect step", judge); });
    first_row += rows;
  }
  do_all(verdicts);
}

class DeviceBackend final : public Backend {
  bool is_capturing(c10::Device device) const override { return detail::is_capturing(device); }

  CheckMethod check(Call& call) const override { return check_on_device(call); }

  bool follows_writes() const override { return false; }

  std::shared_ptr<const DeviceChecksums> checksum(const at::Tensor& tensor) const override {
    const Unobserved unobserved;
    return tensor.numel() == 0 ? std::make_shared<WordSums>() : WordSums::of({tensor}).front();
  }

  void verify(const Holder& holder, const Circumstances& /*circumstances*/,
              std::span<const Span> /*parts*/) const override {
    enqueue(holder);
  }

  void accept(const Holders& holders) const override { accept_together(holders); }

  int64_t group_bytes() const override { return kMostFlatBytes; }

  Encoding encode(const at::Tensor& x, const Code& /*code*/, const Formula* formula = nullptr,
                  const at::Tensor& y = {}) const override {
    return encode_flat(formula ? reference::combine(*formula, x, y) : x);
  }

  Coded encode_stored(const Holders& holders, bool needs_values) const override {
    const TensorVector kept = holders.front().stored->parities.find_on_device(version_of(holders));
    if (!kept.empty() && !needs_values) {
      return {holders.front().whole,
              std::make_shared<Encoding>(flat_code(), kFlatWidth, kept[0], kept[1])};
    }
    return encode_gradients(tensors_of(holders), flat_code(), needs_values, std::nullopt);
  }

  Coded encode_gradients(const TensorVector& gradients, const Code& /*code*/, bool needs_values,
                         const std::optional<Formula>& formula) const override {
    return encode_groups(gradients, {}, formula, needs_values).front().coded;
  }

  std::vector<Coded> accept_and_encode(const std::vector<Holders>& lists,
                                       const std::optional<Formula>& formula) const override {
    const std::vector<EncodedGroup> groups = encode_lists(lists, formula);
    Holders all;
    std::vector<std::shared_ptr<const WordSums>> taken;
    for (size_t i = 0; i < lists.size(); ++i) {
      std::ranges::copy(lists[i], std::back_inserter(all));
      std::ranges::copy(groups[i].sums, std::back_inserter(taken));
    }
    accept_together(all, taken);
    std::vector<Coded> coded;
    for (size_t i = 0; i < lists.size(); ++i) {
      const Encoding& made = *coded.emplace_back(groups[i].coded).encoding;
      lists[i].front().stored->parities.add_on_device(version_of(lists[i]),
                                                      {made.parity, made.norms});
    }
    return coded;
  }

  std::optional<bool> is_unchanged(const Holder& /*holder*/) const override { return std::nullopt; }

  void compare(const std::vector<Guarded>& parameters,
               const std::vector<Comparison>& comparisons) const override {
    TensorVector weights;
    std::ranges::transform(parameters, std::back_inserter(weights), &Guarded::tensor);
    TensorVector ratios;
    for (const Comparison& each : comparisons) {
      const auto all = each.expected.against(*each.observed, parameters[0].tensor.scalar_type());
      with_screens(weights, [&](const Screens& screens) { ratios.push_back(screens.ratios(all)); });
    }
    const auto at_most_one = [](const TensorVector& worst) {
      return Residual{worst[0], at::ones_like(worst[0])};
    };
    parameters[0].guard->counters().checks += std::ssize(parameters) - 1;
    enqueue({.guard = parameters[0].guard,
             .screens = {{.kind = "update",
                          .tensors = {at::cat(ratios).amax()},
                          .measure = std::identity(),
                          .residual = at_most_one}},
             .confirm = [parameters, comparisons](const TensorVector& /*kept*/, bool is_late) {
               confirm_step(parameters, comparisons, is_late);
             }});
  }
};

}  // namespace

const Backend& device_backend() {
  static const auto& backend = *new DeviceBackend;
  return backend;
}

}  // namespace checknn::detail
