#pragma once

#include "checknn/optim/optimizers.h"
#include "checknn/tensors/scrub.h"

namespace checknn::detail {

// An optimizer's state for one parameter, by PyTorch's names for the buffers.
using Buffers = std::map<std::string, at::Tensor>;

struct Step {
  Model owners;  // The parameter, once for each layer that holds it.
  at::Tensor gradient;
  UpdateRule rule;
  Buffers buffers;
};

// Says that an optimizer with a StepCheck holds these parameters.
void expect_checked_steps(const Model& parameters);

enum class StepPlan : uint8_t {
  by_parity,
  by_operators,  // Parities cannot verify all of the step, so its operators must be checked.
  skipped,       // By sampling. The weights are only verified before it, and accepted after it.
};

// Verifies the steps of one optimizer, on any device: WⁿʷΓᵀ against WΓᵀ + ηδᵀ(YΓᵀ), or against what
// optimizers.cpp makes of that for momentum and Adam.
class StepCheck {
 public:
  // Verifies the weights, gradients and buffers that the step will read. If it raises, nothing has
  // changed.
  StepPlan before(std::vector<Step> steps);
  // Takes the buffers of the same parameters, in the same order. It verifies and accepts every
  // parameter before it raises.
  void after(const std::vector<Buffers>& buffers, bool operators_were_checked);
  // For a step that has raised instead.
  void abandon();

 private:
  // Parameters that follow one rule, and are encoded as one matrix.
  struct Group {
    const Backend* backend;
    std::vector<Step*> steps = {};
    int64_t bytes = 0;
    Before before = {};
    std::vector<PredictedParities> buffers = {};  // What each must become.
    Identity gradient = {};
    bool is_predicted = false;

    Guard& guard() const { return *steps[0]->owners.front().guard; }
  };

  static std::vector<Group> group(std::vector<Step>& steps);
  static void predict(Group& group);
  static std::function<void()> observe(const Group& group);

  std::vector<Step> steps_;      // Those that are left out have no owners.
  std::vector<int64_t> writes_;  // How many each weight had had.
  std::vector<Group> groups_;
  bool is_skipped_ = false;
};

}  // namespace checknn::detail
