#pragma once

// Guards large results while they lie in a device's memory. A fused screen takes the ValueSums of
// all that it reads, so a writer's can be compared with each reader's. Where no screen has taken
// them, one more launch does.

#include "checknn/backends/screen.h"
#include "checknn/rules/call.h"

namespace checknn::detail {

// For one checked call.
class ResultsAtRest {
 public:
  // Before it runs. Under "repair", this verifies and restores its operands.
  explicit ResultsAtRest(Call& call);

  // After it has run, with the sums that its screens have taken.
  void verify_operands(const std::vector<TakenSums>& taken) const;
  // Once its results are final.
  void keep_checksums(const std::vector<TakenSums>& taken) const;

  // An operand's checksums, and the tensor that they are of.
  struct Read {
    SharedResult result;
    at::Tensor whole;
    Reader reader;
    std::shared_ptr<Guard> guard;
    bool is_partial;  // The operand is only a part of it.
  };

 private:
  void keep(const at::Tensor& tensor, const at::Tensor& sums, bool was_only_read) const;
  void keep_saved_operands(const std::vector<TakenSums>& taken) const;
  void follow_write_to_slice() const;

  Call& call_;
  std::vector<Read> reads_;
  at::Tensor of_slice_;  // The sums of a slice of a guarded result, before the call writes it.
};

}  // namespace checknn::detail
