#pragma once

#include "checknn/memory/scrub.h"
#include "checknn/updates/optimizers.h"

namespace checknn::detail {

// An optimizer's state for one parameter, by PyTorch's names for the buffers.
using Buffers = std::map<std::string, at::Tensor>;

struct Step {
  Model owners;  // The parameter, once for each layer that holds it.
  at::Tensor gradient;
  Rule rule;
  Buffers buffers;
};

// Says that an optimizer with an UpdateCheck holds these parameters.
void attend(const Model& parameters);

// Verifies the steps of one optimizer. It goes through the parameters backwards: the optimizer then
// begins with what is still in the cache, and so does the check that follows it.
class UpdateCheck {
 public:
  // Verifies the weights, gradients and buffers that the step will read. If it raises, nothing has
  // changed.
  void before(std::vector<Step> steps);
  // Takes the buffers of the same parameters, in the same order. It verifies and adopts every
  // parameter before it raises.
  void after(const std::vector<Buffers>& buffers);

 private:
  struct Pending {
    Step step;
    Before before;
    Identity gradient;
    std::vector<Blend> buffers;
  };

  struct Kept {
    int64_t refreshes = 0;
    std::map<std::string, Stored> buffers;
  };

  Stored& buffer_of(const Guarded& parameter, const std::string& name);
  Pending prepare(Step step);
  std::optional<Report> verify(const Pending& pending, const Buffers& buffers);

  std::vector<Pending> pending_;
  std::map<const Slot*, Kept> kept_;
};

}  // namespace checknn::detail
