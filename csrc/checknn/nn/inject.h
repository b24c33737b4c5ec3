#pragma once

#include <torch/nn/module.h>

#include <optional>

#include "checknn/monitor/seam.h"

namespace checknn {

/// How to corrupt one element. Set exactly one of `add`, `bit` and `value`.
struct Fault {
  std::optional<double> add = std::nullopt;
  std::optional<int64_t> bit = std::nullopt;  ///< The bit to flip, 0 being the lowest.
  std::optional<double> value = std::nullopt;
  bool persistent = false;  ///< Strike every run of the operator, and not only the first.
  bool bias = false;        ///< Aim at the bias, or its gradient, rather than the weight.
};

namespace detail {

class Guard;
using Corruption = std::function<void(const at::Tensor&)>;

Corruption corrupt_element(Index index, const Fault& fault);

}  // namespace detail

/// An injected fault, armed for as long as this object lives.
class [[nodiscard]] Injection {
 public:
  /// Internal: use `inject`. The parameter is needed for Stage::weights alone.
  Injection(std::shared_ptr<detail::Guard> guard, Stage stage, detail::Corruption corrupt,
            bool persistent, std::string parameter_name, const at::Tensor& parameter);
  Injection(const Injection&) = delete;
  Injection& operator=(const Injection&) = delete;
  ~Injection();

  /// Whether the fault has struck yet.
  bool fired() const { return fault_->strikes > 0; }

 private:
  std::shared_ptr<detail::Guard> guard_;
  std::shared_ptr<detail::Seam::Fault> fault_;
  std::string parameter_name_;
  at::Tensor parameter_;
  at::Tensor original_;
  at::Tensor corrupted_;
};

/// Corrupts one element of the layer's real result at that stage, after it is computed and before
/// it is checked. An index of one number counts through the flattened result.
///
/// Stage::weights corrupts the stored weight at once, and puts it back at the end if it is still
/// so.
Injection inject(torch::nn::Module& layer, Stage stage, Index index, const Fault& fault);

}  // namespace checknn
