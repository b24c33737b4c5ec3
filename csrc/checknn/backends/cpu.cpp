#include "checknn/backends/backends.h"
#include "checknn/optim/optimizers.h"
#include "checknn/optim/reports.h"
#include "checknn/rules/call.h"

namespace checknn::detail {
namespace {

thread_local bool is_on_host = false;

// Our own kernels read the tensors, and every verdict is given at once.
class CpuBackend final : public Backend {
  CheckMethod check(Call& call) const override { return call.op.checks.rule(call); }

  bool follows_writes() const override { return true; }

  std::shared_ptr<const DeviceChecksums> checksum(const at::Tensor& /*tensor*/) const override {
    return nullptr;
  }

  void verify(const Holder& holder, const Circumstances& circumstances,
              std::span<const Span> parts) const override {
    auto outcome = holder.stored->verify(holder.whole, circumstances, parts);
    if (outcome.stale) {
      holder.stored->parities.clear();
    }
    holder.guard->resolve(outcome);
  }

  void accept(const Holders& holders) const override {
    for (const Holder& holder : holders) {
      holder.stored->accept(holder.whole);
    }
  }

  int64_t group_bytes() const override { return 0; }

  Encoding encode(const at::Tensor& x, const Code& code, const Formula* formula = nullptr,
                  const at::Tensor& y = {}) const override {
    return formula ? detail::encode(*formula, as_matrix(x), as_matrix(y), code)
                   : detail::encode(as_matrix(x), code);
  }

  // WΓᵀ has been kept since the last step, unless the weight is damaged and that was only logged.
  Coded encode_stored(const Holders& holders, bool /*needs_values*/) const override {
    const Holder& holder = holders.front();
    const at::Tensor& tensor = holder.whole;
    const Code code = holder.guard->code();
    auto kept =
        holder.stored->encoding(tensor, tensor, {}, code, [&] { return as_matrix(tensor); });
    return {tensor, kept ? kept : std::make_shared<Encoding>(encode(tensor, code))};
  }

  // δᵀ(YΓᵀ) comes from the backward pass, unless anything else has touched the gradient.
  Coded encode_gradients(const std::vector<at::Tensor>& gradients, const Code& code,
                         bool /*needs_values*/,
                         const std::optional<Formula>& /*formula*/) const override {
    const auto [encoding, additions] = parities_of_gradient(gradients.front());
    return encoding && encoding->code == code
               ? Coded{gradients.front(), encoding, additions}
               : Coded{gradients.front(),
                       std::make_shared<Encoding>(encode(gradients.front(), code))};
  }

  std::vector<Coded> accept_and_encode(const std::vector<Holders>& lists,
                                       const std::optional<Formula>& /*formula*/) const override {
    std::vector<Coded> all;
    for (const Holders& holders : lists) {
      const auto& [guard, stored, tensor] = holders.front();
      all.push_back({tensor, stored->accept_and_encode(tensor, guard->code(), as_matrix(tensor))});
    }
    return all;
  }

  std::optional<bool> is_unchanged(const Holder& holder) const override {
    return holder.stored->with_baseline(
        [&](const Baseline& baseline) { return baseline.has_same_values(holder.whole); });
  }

  void compare(const std::vector<Guarded>& parameters,
               const std::vector<Comparison>& comparisons) const override {
    const at::Tensor& weight = parameters.front().tensor;
    ++parameters.front().guard->counters().checks;
    conclude_step(
        parameters.front(), comparisons,
        {.rows = [&] { return weight; },
         .index_of = [&](int64_t position) { return unravel(position, weight.sizes()); }});
  }
};

const Backend& cpu_backend() {
  static const auto& backend = *new CpuBackend;
  return backend;
}

}  // namespace

const Backend& Backend::of(c10::Device device) {
  const bool is_readable =
      device.is_cpu() ? is_on_host || !is_portable_selected() : device.is_meta();
  return is_readable ? cpu_backend() : device_backend();
}

OnHost::OnHost(bool on_host) : was_on_host_(std::exchange(is_on_host, on_host)) {}
OnHost::~OnHost() { is_on_host = was_on_host_; }

}  // namespace checknn::detail
