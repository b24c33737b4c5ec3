#pragma once

#include <torch/nn/module.h>
#include <torch/optim/adam.h>
#include <torch/optim/adamw.h>
#include <torch/optim/sgd.h>

#include <concepts>
#include <memory>

namespace checknn {
namespace detail {

class StepChecker {
 public:
  // `known` says that the optimizer is exactly SGD, Adam or AdamW.
  StepChecker(torch::nn::Module& model, torch::optim::Optimizer& optimizer, bool known);
  ~StepChecker();

  void run(c10::function_ref<void()> step);

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace detail

/// An optimizer whose steps are checked. SGD, Adam and AdamW are verified by parity, and any other
/// through the operators that its step runs.
///
///     checknn::Checked<torch::optim::SGD> optimizer{*model, torch::optim::SGDOptions(0.05)};
template <std::derived_from<torch::optim::Optimizer> Optimizer>
class Checked : public Optimizer {
 public:
  using LossClosure = torch::optim::Optimizer::LossClosure;

  /// Optimizes all of the model's parameters.
  template <class... Options>
    requires std::constructible_from<Optimizer, std::vector<torch::Tensor>, Options...>
  explicit Checked(torch::nn::Module& model, Options&&... options)
      : Checked(model, model.parameters(), std::forward<Options>(options)...) {}

  /// Optimizes some parameters, or groups of parameters, of the model.
  template <class Parameter, class... Options>
  Checked(torch::nn::Module& model, const std::vector<Parameter>& parameters, Options&&... options)
      : Optimizer(parameters, std::forward<Options>(options)...), checker_(model, *this, kKnown) {}

  torch::Tensor step(LossClosure closure = nullptr) override {
    torch::Tensor loss;
    if (kKnown && closure) {  // The gradients that we must see do not exist until it has run.
      const torch::AutoGradMode recording(true);
      loss = std::exchange(closure, nullptr)();
    }
    torch::Tensor own_loss;
    checker_.run([&] { own_loss = Optimizer::step(closure); });
    return loss.defined() ? loss : own_loss;
  }

 private:
  static constexpr bool kKnown = std::same_as<Optimizer, torch::optim::SGD> ||
                                 std::same_as<Optimizer, torch::optim::Adam> ||
                                 std::same_as<Optimizer, torch::optim::AdamW>;

  detail::StepChecker checker_;
};

}  // namespace checknn
